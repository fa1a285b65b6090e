# The Nano+ mat, which is the default map. Lengths are in metres.
# Rows run along +X and columns along +Y, from the top-left corner of the first tag,
# and id = first_id + row + rows * column.
family: tag36h11
grid:
  rows: 12
  columns: 9
  size: 0.152
  gap: 0.152
  first_id: 0
  # Other gaps, after the third and the sixth column. row_gaps does the same for rows.
  column_gaps: {3: 0.178, 6: 0.178}

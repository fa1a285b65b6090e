//! Reads sqlite3 storage without writing anything beside it.

use super::{MOST_MESSAGE_BYTES, RecordSink, Topic};
use crate::error::{Context, Result};
use crate::geometry::Stamp;
use rusqlite::{Connection, OpenFlags, limits::Limit};
use std::collections::HashMap;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub fn topics(path: &Path, topics: &mut Vec<Topic>) -> Result<()> {
    let database = open(path).about("sqlite3")?;
    let mut by_id = topics_by_id(&database).about("sqlite3")?;
    let mut count = || {
        let mut statement = database.prepare("SELECT topic_id FROM messages NOT INDEXED")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            by_id.entry(row.get(0)?).and_modify(|topic| topic.count += 1);
        }
        Ok::<(), rusqlite::Error>(())
    };
    let outcome = count().about("sqlite3");
    topics.extend(by_id.into_values());
    outcome
}

pub fn read(
    path: &Path,
    wanted: &[&str],
    moments: Option<&[Stamp]>,
    sink: &mut RecordSink,
) -> Result<ControlFlow<()>> {
    let mut stream = || {
        let database = open(path)?;
        let index_of = |(id, topic): (i64, Topic)| {
            Some((id, wanted.iter().position(|name| *name == topic.name)?))
        };
        let indices: HashMap<i64, usize> =
            topics_by_id(&database)?.into_iter().filter_map(index_of).collect();
        let among = |column: &str, values: Vec<&i64>| {
            format!(
                "{column} IN ({})",
                values.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
            )
        };
        let when =
            moments.map_or("1".into(), |moments| among("timestamp", moments.iter().collect()));
        // The table's own order is that of recording, and needs no index that a cut may have taken.
        let mut statement = database.prepare(&format!(
            "SELECT topic_id, timestamp, data FROM messages NOT INDEXED WHERE {} AND {when}",
            among("topic_id", indices.keys().collect())
        ))?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            let index = indices.get(&row.get(0)?);
            let bytes = row.get_ref(2)?.as_bytes()?;
            let received = row.get(1)?;
            if index.is_some_and(|index| sink(*index, received, bytes).is_break()) {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok::<_, rusqlite::Error>(ControlFlow::Continue(()))
    };
    stream().about("sqlite3")
}

/// Moves the write-ahead log of a private copy into its database.
pub fn replay_journal(path: &Path) -> Result<()> {
    Connection::open(path)
        .and_then(|database| database.pragma_update(None, "journal_mode", "delete"))
        .about("sqlite3")
}

fn open(path: &Path) -> rusqlite::Result<Connection> {
    // `immutable` needs a URI, and lets a database in WAL mode open from a read-only folder.
    let escaped: String =
        path.as_os_str().as_bytes().iter().map(|byte| format!("%{byte:02x}")).collect();
    let database = Connection::open_with_flags(
        format!("file:{escaped}?immutable=1"),
        OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI,
    )?;
    database.set_limit(Limit::SQLITE_LIMIT_LENGTH, MOST_MESSAGE_BYTES as i32)?;
    // A view in place of a table could compute without end.
    database.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_VIEW, false)?;
    // With this, SQLite reads a file that is shorter than its header says.
    database.pragma_update(None, "writable_schema", true)?;
    Ok(database)
}

fn topics_by_id(database: &Connection) -> rusqlite::Result<HashMap<i64, Topic>> {
    let topic = |row: &rusqlite::Row| {
        Ok((row.get(0)?, Topic { name: row.get(1)?, kind: row.get(2)?, count: 0 }))
    };
    database.prepare("SELECT id, name, type FROM topics")?.query_map([], topic)?.collect()
}

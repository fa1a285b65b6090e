//! Pages as PDF or SVG. All the black of a page is one path, so that no seam shows between cells.

use super::{Label, Page, PrintedQuad};
use crate::error::{Result, bail};
use pdf_writer::{Content, Finish, Name, Pdf, Rect, Ref, Str};

const PALE: f32 = 0.7;

pub fn pdf(pages: &[Page]) -> Result<Vec<u8>> {
    const POINTS_IN_MM: f32 = 72.0 / 25.4;
    const LARGEST_MM: f64 = 5080.0;
    const FONT: Name = Name(b"F");
    if pages.iter().any(|page| page.size.max() > LARGEST_MM) {
        bail!(
            "the mat is larger than a PDF page can be (5.08 m); write an SVG, or tile it with \
             --paper"
        );
    }
    let [catalog, tree, font] = [1, 2, 3].map(Ref::new);
    let page_ref = |index: usize, part: i32| Ref::new(4 + 2 * index as i32 + part);
    let mut pdf = Pdf::new();
    pdf.catalog(catalog)
        .pages(tree)
        .insert(Name(b"ViewerPreferences"))
        .dict()
        .pair(Name(b"PrintScaling"), Name(b"None"));
    pdf.pages(tree)
        .kids((0..pages.len()).map(|index| page_ref(index, 0)))
        .count(pages.len() as i32);
    pdf.type1_font(font).base_font(Name(b"Helvetica"));
    let trace = |content: &mut Content, quads: &[PrintedQuad]| {
        for [first, rest @ ..] in quads {
            content.move_to(first.x as f32, first.y as f32);
            for point in rest.iter() {
                _ = content.line_to(point.x as f32, point.y as f32);
            }
            content.close_path();
        }
    };
    let write = |content: &mut Content, label: &Label| {
        content
            .begin_text()
            .set_font(FONT, label.height as f32)
            .next_line(label.at.x as f32, label.at.y as f32)
            .show(Str(label.text.as_bytes()))
            .end_text();
    };
    for (index, page) in pages.iter().enumerate() {
        let mut content = Content::new();
        content.transform([POINTS_IN_MM, 0.0, 0.0, POINTS_IN_MM, 0.0, 0.0]);
        trace(&mut content, &page.marks);
        content.fill_nonzero();
        for caption in &page.captions {
            write(&mut content, caption);
        }
        trace(&mut content, &[page.window]);
        content.clip_nonzero().end_path().set_fill_gray(PALE);
        for id in &page.ids {
            write(&mut content, id);
        }
        if !page.ink.is_empty() {
            trace(content.set_fill_gray(0.0), &page.ink);
            content.fill_nonzero();
        }
        if !page.hairlines.is_empty() {
            trace(content.set_fill_gray(0.5), &page.hairlines);
            content.fill_nonzero();
        }
        pdf.stream(page_ref(index, 1), &content.finish());
        let mut entry = pdf.page(page_ref(index, 0));
        entry.parent(tree).contents(page_ref(index, 1)).media_box(Rect::new(
            0.0,
            0.0,
            page.size.x as f32 * POINTS_IN_MM,
            page.size.y as f32 * POINTS_IN_MM,
        ));
        entry.resources().fonts().pair(FONT, font);
        entry.finish();
    }
    Ok(pdf.finish())
}

pub fn svg(page: &Page) -> String {
    let width = page.size.x;
    let height = page.size.y;
    let path = |quads: &[PrintedQuad]| {
        quads
            .iter()
            .map(|quad| {
                format!(
                    "M{}Z",
                    quad.map(|point| format!("{:.3} {:.3}", point.x, height - point.y)).join("L")
                )
            })
            .collect::<String>()
    };
    let text = |label: &Label| {
        format!(
            r#"<text x="{:.3}" y="{:.3}" font-size="{:.2}">{}</text>"#,
            label.at.x,
            height - label.at.y,
            label.height,
            label.text
        )
    };
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width:.3}mm" height="{height:.3}mm"
viewBox="0 0 {width:.3} {height:.3}" font-family="sans-serif">
<rect width="100%" height="100%" fill="white"/><path d="{}"/>{}
<clipPath id="window"><path d="{}"/></clipPath>
<g clip-path="url(#window)"><g opacity="{:.2}">{}</g><path d="{}"/></g>
<path d="{}" fill="gray"/>
</svg>
"#,
        path(&page.marks),
        page.captions.iter().map(text).collect::<String>(),
        path(&[page.window]),
        1.0 - PALE,
        page.ids.iter().map(text).collect::<String>(),
        path(&page.ink),
        path(&page.hairlines),
    )
}

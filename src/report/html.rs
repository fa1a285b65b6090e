//! The parts of a self-contained page. Whatever takes text escapes it; `content` is already HTML.

use html_escape::encode_quoted_attribute as escape;

pub fn page(subject: &str, headline: &str, content: &str) -> String {
    let subject = escape(subject);
    let headline = escape(headline);
    let style = include_str!("style.css");
    format!(
        r#"<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>pnp_obs: {subject}</title><style>{style}</style></head>
<body><h1>{headline}</h1><p class="subject">pnp_obs report on {subject}</p>
{content}</body></html>
"#
    )
}

/// Nothing, if there is no content.
pub fn section(title: &str, note: &str, content: &str) -> String {
    if content.is_empty() {
        String::new()
    } else {
        format!(
            "<section><h2>{}</h2><p class=\"note\">{}</p>{content}</section>\n",
            escape(title),
            escape(note)
        )
    }
}

pub fn alert(title: &str, lines: impl IntoIterator<Item = impl ToString>) -> String {
    let items: String =
        lines.into_iter().map(|line| format!("<li>{}</li>", escape(&line.to_string()))).collect();
    if items.is_empty() {
        String::new()
    } else {
        format!("<section class=\"alert\"><h2>{}</h2><ul>{items}</ul></section>\n", escape(title))
    }
}

/// Headline numbers, each with its caption.
pub fn figures(figures: impl IntoIterator<Item = (String, &'static str)>) -> String {
    let cards: String = figures
        .into_iter()
        .map(|(value, caption)| {
            format!("<div><b>{}</b><span>{caption}</span></div>", escape(&value))
        })
        .collect();
    format!("<div class=\"figures\">{cards}</div>\n")
}

/// Three across.
pub fn grid(contents: impl IntoIterator<Item = String>) -> String {
    wrap("grid", contents)
}

/// Two across.
pub fn wide_grid(contents: impl IntoIterator<Item = String>) -> String {
    wrap("grid wide", contents)
}

/// Sets a table of sentences to the left.
pub fn prose(content: String) -> String {
    wrap("prose", [content])
}

fn wrap(class: &str, contents: impl IntoIterator<Item = String>) -> String {
    let cells: String = contents
        .into_iter()
        .filter(|content| !content.is_empty())
        .map(|content| format!("<div>{content}</div>"))
        .collect();
    if cells.is_empty() { cells } else { format!("<div class=\"{class}\">{cells}</div>") }
}

pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: String = rows
        .into_iter()
        .map(|row| {
            format!(
                "<tr>{}</tr>",
                row.iter().map(|cell| format!("<td>{}</td>", escape(cell))).collect::<String>()
            )
        })
        .collect();
    let header: String = header.iter().map(|name| format!("<th>{}</th>", escape(name))).collect();
    if rows.is_empty() { rows } else { format!("<table><tr>{header}</tr>{rows}</table>") }
}

/// Names, each after a stroke of its colour.
pub fn legend<'a>(entries: impl IntoIterator<Item = (&'a str, [u8; 3])>) -> String {
    let entry = |(name, [r, g, b]): (&str, [u8; 3])| {
        format!(r#"<span style="border-color: rgb({r},{g},{b})">{}</span>"#, escape(name))
    };
    format!(r#"<p class="legend">{}</p>"#, entries.into_iter().map(entry).collect::<String>())
}

pub fn figure(content: &str, caption: &str) -> String {
    format!("<figure>{content}<figcaption>{}</figcaption></figure>", escape(caption))
}

/// A link to the report in a subfolder.
pub fn link(folder: &str) -> String {
    let address: String = folder
        .bytes()
        .map(|byte| {
            if byte.is_ascii_alphanumeric() {
                char::from(byte).into()
            } else {
                format!("%{byte:02X}")
            }
        })
        .collect();
    format!("<a href=\"{address}/report.html\">{}</a>", escape(folder))
}

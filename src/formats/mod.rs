//! Files and messages, read into plain types and written from them.

#[cfg(feature = "tools")]
pub mod bag;
mod boards;
pub mod calibration;
#[cfg(feature = "tools")]
pub mod cloud;
mod foreign;
#[cfg(feature = "tools")]
pub mod image;
pub mod map;
#[cfg(feature = "tools")]
pub mod matlab;
#[cfg(feature = "tools")]
pub mod messages;
#[cfg(feature = "tools")]
pub mod output;
#[cfg(feature = "tools")]
mod pixels;
pub mod settings;
#[cfg(feature = "tools")]
mod staging;
#[cfg(test)]
mod tests;
pub mod text;
#[cfg(feature = "tools")]
pub mod track;
mod yaml;

/// "; did you mean …?" with the one of `known` that is nearest to `word`.
fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    // Only the start is compared, so that a huge word costs nothing.
    let word: String = word.chars().take(80).collect();
    let distance = |name: &&str| {
        strsim::damerau_levenshtein(&word, name)
            .min(1 + strsim::damerau_levenshtein(&word, name.rsplit('.').next().unwrap_or(name)))
    };
    known
        .into_iter()
        .min_by_key(distance)
        .map_or(String::new(), |name| format!("; did you mean {name}?"))
}

//! Sizes, durations and switches as people write them.

use std::time::Duration;

const SIZE_UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// Splits `1.5 GiB` into its number and its unit, in lower case.
fn split_unit(text: &str) -> (&str, String) {
    let text = text.trim();
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    (number, unit.trim().to_ascii_lowercase())
}

/// `4096`, `4K`, `4KB`, `4Ki`, `4 KiB` or `1.5g`. As in Ceph, every unit is a power of 1,024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let malformed = || "expected a size, such as 4096, 256M or 4GiB".to_owned();
    let (number, unit) = split_unit(text);
    let power = match unit.as_bytes() {
        [] | [b'b'] => 0,
        [prefix] | [prefix, b'b' | b'i'] | [prefix, b'i', b'b'] => {
            1 + b"kmgtpe".iter().position(|known| known == prefix).ok_or_else(malformed)?
        }
        _ => return Err(malformed()),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.len() > 9 || (power == 0 && number.contains('.')) {
        return Err(malformed());
    }
    let digits: u128 = format!("{whole}{fraction}").parse().map_err(|_| malformed())?;
    let bytes =
        digits.checked_mul(1 << (10 * power)).map(|scaled| scaled / 10u128.pow(fraction.len() as u32));
    bytes.and_then(|bytes| u64::try_from(bytes).ok()).ok_or_else(|| "a size must be under 16 EiB".to_owned())
}

/// Three significant digits or so: `0 B`, `1.5 KiB`, `256 MiB`.
pub fn format_size(bytes: u64) -> String {
    let power = bytes.checked_ilog2().unwrap_or(0) / 10;
    let scaled = bytes as f64 / (1u64 << (10 * power)) as f64;
    let decimals = usize::from(scaled < 10.0 && scaled.fract() != 0.0);
    format!("{scaled:.decimals$} {}", SIZE_UNITS[power as usize])
}

/// Seconds, or a number with a unit: `0.5`, `250ms`, `10 min`, `2h`, `7d`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let malformed = || "expected seconds, or a time such as 250ms, 10min or 2h".to_owned();
    let (number, unit) = split_unit(text);
    let scale = match unit.as_str() {
        "ms" => 0.001,
        "" | "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
        "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
        "h" | "hr" | "hour" | "hours" => 3600.0,
        "d" | "day" | "days" => 86_400.0,
        _ => return Err(malformed()),
    };
    let number: f64 = number.parse().map_err(|_| malformed())?;
    Duration::try_from_secs_f64(number * scale).map_err(|_| malformed())
}

pub fn parse_bool(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("expected true, false, yes, no, on or off".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_size_means_the_same() {
        for text in ["4G", "4g", "4GB", "4Gi", "4GiB", " 4 gib ", "4096M", "4294967296", "4.0G"] {
            assert_eq!(parse_size(text), Ok(4 << 30), "{text}");
        }
        assert_eq!(parse_size("1.5K"), Ok(1536));
    }

    #[test]
    fn what_is_no_size_is_refused() {
        for text in
            ["", "G", "-1", "4X", "1,5G", "1.5", "1.2.3K", "16E", "4 G B", "4é", "1e3", &"9".repeat(50)]
        {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_print_short() {
        assert_eq!([0, 1536, 256 << 20, u64::MAX].map(format_size), ["0 B", "1.5 KiB", "256 MiB", "16 EiB"]);
    }

    #[test]
    fn durations_take_units() {
        assert_eq!(parse_duration("250ms"), Ok(Duration::from_millis(250)));
        assert_eq!(parse_duration("10 min"), Ok(Duration::from_secs(600)));
        for text in ["", "-1", "nan", "inf", "5 parsecs", &"9".repeat(400)] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}

//! Ceph's `numops` class: arithmetic on omap values that hold decimal text.

use crate::{Bytes, Errno, Error, Object, OrAbsent, Registry, Signature};

/// Takes a key and an operand, and adds that to the key's value. An absent value is 0. `EINVAL` if the
/// operand is not a number, and `EBADMSG` if the value is not.
pub const ADD: Signature<(Bytes, Bytes), ()> = Signature::new("numops", "add");
/// As [`ADD`], but multiplies.
pub const MUL: Signature<(Bytes, Bytes), ()> = Signature::new("numops", "mul");

/// The significant digits that are stored.
const DIGITS: i32 = 10;

pub(super) fn register(registry: &mut Registry) {
    registry.writer(ADD, |object, input| update(object, input, |value, operand| value + operand));
    registry.writer(MUL, |object, input| update(object, input, |value, operand| value * operand));
}

fn update(
    object: &mut Object,
    (key, operand): (Bytes, Bytes),
    combine: fn(f64, f64) -> f64,
) -> Result<(), Error> {
    let operand = parse(&operand).ok_or_else(|| Error::new(Errno::EINVAL, "the operand is not a number"))?;
    let stored = object.omap_get(&key).or_absent()?.flatten().unwrap_or_default();
    let value =
        parse(&stored).ok_or_else(|| Error::new(Errno::EBADMSG, "the stored value is not a number"))?;
    object.omap_set(key, format(combine(value, operand)))
}

/// Accepts a string if C's `strtod` would consume all of it.
fn parse(bytes: &[u8]) -> Option<f64> {
    let text = str::from_utf8(bytes.split(|byte| *byte == 0).next()?).ok()?;
    if text.is_empty() {
        return Some(0.0);
    }
    let text = text.trim_start_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    match unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X")) {
        Some(hex) => parse_hex(hex).map(|value| if text.starts_with('-') { -value } else { value }),
        None => text.parse().ok(),
    }
}

fn parse_hex(text: &str) -> Option<f64> {
    let (mantissa, exponent) = text.split_once(['p', 'P']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let digit = |character: char| character.to_digit(16).map(f64::from);
    let whole = whole.chars().try_fold(0.0, |sum, next| Some(sum * 16.0 + digit(next)?))?;
    let fraction = fraction.chars().rev().try_fold(0.0, |sum, next| Some((sum + digit(next)?) / 16.0))?;
    Some((whole + fraction) * 2f64.powi(exponent.parse().ok()?))
}

/// As C's `%.10g`.
fn format(value: f64) -> String {
    let scientific = format!("{value:.*e}", DIGITS as usize - 1);
    let parts =
        scientific.split_once('e').and_then(|(digits, power)| Some((digits, power.parse::<i32>().ok()?)));
    match parts {
        None => scientific.to_lowercase(),
        Some((_, power)) if (-4..DIGITS).contains(&power) => {
            without_trailing_zeros(&format!("{value:.*}", (DIGITS - 1 - power) as usize)).to_owned()
        }
        Some((digits, power)) => format!("{}e{power:+03}", without_trailing_zeros(digits)),
    }
}

fn without_trailing_zeros(number: &str) -> &str {
    if number.contains('.') { number.trim_end_matches('0').trim_end_matches('.') } else { number }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_written_as_printf_writes_them() {
        for (value, text) in [
            (0.0, "0"),
            (-0.0, "-0"),
            (100.0, "100"),
            (-1.5, "-1.5"),
            (1.0 / 3.0, "0.3333333333"),
            (0.0001, "0.0001"),
            (0.00001234, "1.234e-05"),
            (1_000_000_000.0, "1000000000"),
            (9_999_999_999.5, "1e+10"),
            (12_345_678_901.0, "1.23456789e+10"),
            (0.000030517578125, "3.051757812e-05"),
            (1e300, "1e+300"),
            (f64::NEG_INFINITY, "-inf"),
            (f64::NAN, "nan"),
        ] {
            assert_eq!(format(value), text);
        }
    }

    #[test]
    fn numbers_are_read_as_strtod_reads_them() {
        for (text, value) in [("", 0.0), (" +1.", 1.0), ("-.5e1", -5.0), ("-0x1.8p1", -3.0), ("2\0x", 2.0)] {
            assert_eq!(parse(text.as_bytes()), Some(value), "{text:?}");
        }
        for text in ["x", " ", "1 ", "1e", "0x", "--1", "1,5"] {
            assert_eq!(parse(text.as_bytes()), None, "{text:?}");
        }
    }
}

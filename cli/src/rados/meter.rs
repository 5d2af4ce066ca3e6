//! The figures of a benchmark, under the names that `rados bench` gives them.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

/// Ceph's "MB".
const MEBIBYTE: f64 = (1 << 20) as f64;

#[derive(Clone, Copy, Default)]
struct Statistics {
    count: f64,
    sum: f64,
    squares: f64,
    range: Option<(f64, f64)>,
}

impl Statistics {
    fn add(&mut self, sample: f64) {
        self.count += 1.0;
        self.sum += sample;
        self.squares += sample * sample;
        self.range =
            Some(self.range.map_or((sample, sample), |(min, max)| (min.min(sample), max.max(sample))));
    }

    fn mean(&self) -> f64 {
        self.sum / self.count.max(1.0)
    }

    fn deviation(&self) -> f64 {
        ((self.squares - self.sum * self.mean()).max(0.0) / (self.count - 1.0).max(1.0)).sqrt()
    }
}

pub struct Meter {
    size: u64,
    began: Instant,
    latency: Statistics,
    rate: Statistics,
    /// When the last line was made, and how many requests had finished by then.
    last_line: (Instant, f64),
}

impl Meter {
    pub const HEADING: &str = "  sec   finished   avg MB/s   cur MB/s   avg lat(s)";

    pub fn start(size: u64) -> Self {
        let began = Instant::now();
        Self {
            size,
            began,
            latency: Statistics::default(),
            rate: Statistics::default(),
            last_line: (began, 0.0),
        }
    }

    pub fn record(&mut self, latency: Duration) {
        self.latency.add(latency.as_secs_f64());
    }

    /// Samples the rate since the last call, and describes it.
    pub fn line(&mut self) -> String {
        let finished = self.latency.count;
        let (then, before) = std::mem::replace(&mut self.last_line, (Instant::now(), finished));
        let (rate, seconds) =
            ((finished - before) / then.elapsed().as_secs_f64(), self.began.elapsed().as_secs_f64());
        self.rate.add(rate);
        let [average, current] = [finished / seconds, rate].map(|rate| self.bandwidth(rate));
        format!("{seconds:5.0} {finished:10} {average:10.2} {current:10.2} {:12.6}", self.latency.mean())
    }

    fn bandwidth(&self, rate: f64) -> f64 {
        rate * self.size as f64 / MEBIBYTE
    }

    /// The summary as JSON and as text. `verb` is `write` or `read`.
    pub fn summary(&self, verb: &str) -> (Value, String) {
        let seconds = self.began.elapsed().as_secs_f64();
        let average = self.latency.count / seconds;
        let (slowest, fastest) = self.rate.range.unwrap_or((average, average));
        let (quickest, longest) = self.latency.range.unwrap_or_default();
        let real = |number: f64| json!((number * 1e6).round() / 1e6);
        let (made, made_label) = (format!("total_{verb}s_made"), format!("Total {verb}s made"));
        let (size, size_label) =
            (format!("{verb}_size"), format!("{}{} size", verb[..1].to_uppercase(), &verb[1..]));
        let figures = [
            ("total_time_run", "Total time run", real(seconds)),
            (&made, &made_label, json!(self.latency.count as u64)),
            (&size, &size_label, json!(self.size)),
            ("object_size", "Object size", json!(self.size)),
            ("bandwidth", "Bandwidth (MB/sec)", real(self.bandwidth(average))),
            ("stddev_bandwidth", "Stddev Bandwidth", real(self.bandwidth(self.rate.deviation()))),
            ("max_bandwidth", "Max bandwidth (MB/sec)", real(self.bandwidth(fastest))),
            ("min_bandwidth", "Min bandwidth (MB/sec)", real(self.bandwidth(slowest))),
            ("average_iops", "Average IOPS", json!(average.round() as u64)),
            ("stddev_iops", "Stddev IOPS", real(self.rate.deviation())),
            ("max_iops", "Max IOPS", json!(fastest.round() as u64)),
            ("min_iops", "Min IOPS", json!(slowest.round() as u64)),
            ("average_latency", "Average Latency(s)", real(self.latency.mean())),
            ("stddev_latency", "Stddev Latency(s)", real(self.latency.deviation())),
            ("max_latency", "Max latency(s)", real(longest)),
            ("min_latency", "Min latency(s)", real(quickest)),
        ];
        let text =
            figures.iter().map(|(_, label, value)| format!("{:24}{value}\n", format!("{label}:"))).collect();
        (figures.into_iter().map(|(key, _, value)| (key, value)).collect(), text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_summary_has_the_spread_of_the_latencies() {
        let mut meter = Meter::start(4096);
        [1, 2, 3].into_iter().for_each(|seconds| meter.record(Duration::from_secs(seconds)));
        let (summary, _) = meter.summary("write");
        let figures =
            ["min_latency", "average_latency", "max_latency", "stddev_latency", "total_writes_made"];
        assert_eq!(figures.map(|key| summary[key].as_f64().unwrap()), [1.0, 2.0, 3.0, 1.0, 3.0]);
    }
}

//! Reads a gateway's metrics.

use std::collections::BTreeMap;

use super::{Client, eventually, free_port};

pub struct Metrics(u16);

impl Metrics {
    pub fn new() -> Self {
        Self(free_port())
    }

    /// A top-level key.
    pub fn config(&self) -> String {
        format!("metrics.listen = '127.0.0.1:{}'\n", self.0)
    }

    pub async fn text(&self) -> String {
        Client::new().get(&format!("http://127.0.0.1:{}/metrics", self.0)).await.expect(200).text()
    }

    pub async fn series(&self) -> BTreeMap<String, f64> {
        let text = self.text().await;
        let samples = text.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.rsplit_once(' '));
        samples.map(|(series, value)| (series.into(), value.parse().unwrap())).collect()
    }

    pub async fn value(&self, series: &str) -> f64 {
        let all = self.series().await;
        *all.get(&format!("doorward_{series}")).unwrap_or_else(|| panic!("no {series} in {all:#?}"))
    }

    pub async fn becomes(&self, series: &str, value: f64) {
        eventually(&format!("{series} is {value}"), async || self.value(series).await == value).await;
    }
}

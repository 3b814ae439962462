//! The fuzz targets are built into the library, since they call its private parts.

#[path = "../fuzz/targets/mod.rs"]
mod targets;

pub use targets::TARGETS;

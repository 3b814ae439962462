//! Doorward's own pages, their headers, and the library for apps' pages.

mod addresses;
mod client_js;
mod headers;
mod tour;
mod walk;

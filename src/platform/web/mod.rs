//! HTTP as Doorward reads and writes it, with no knowledge of users: requests, headers, cookies, and calls to others.

pub mod backlog;
mod browser;
pub mod budget;
pub mod client;
pub mod cookies;
mod form_watch;
pub mod headers;
mod local;
mod method_field;
mod overrides;
mod part_heads;
mod redirect_uri;
mod return_address;
mod site;
mod target;
pub mod writes;

pub use browser::{ResponseFormat, foreign_origin, is_browser, is_from_own_page, is_grpc};
pub use form_watch::{FormKinds, FormWatch};
pub use local::check_local;
pub use method_field::FORM_METHODS;
pub use overrides::{MethodOverrides, is_method_override};
pub use redirect_uri::RedirectUri;
pub use return_address::ReturnAddress;
pub use site::{SameSite, Site, is_in_domain, parse_host};
pub use target::{Client, Peer, RequestInfo, Target, is_forwardable};

//! `path_regex` and `except_path_regex`: no other spelling of a path gets around them.

use crate::backends::get_exactly;
use crate::support::{Backend, Gateway, LOCAL};

#[tokio::test]
async fn a_path_is_open_only_if_every_reading_of_it_is() {
    let backend = Backend::start().await;
    let (open, guarded) = ("[[routes]]\nupstream = 'app'\nallow = ['anyone']\n", "[[routes]]\nupstream = 'app'\n");
    for (routes, passing, refused) in [
        (
            format!("{open}path_regex = '\\.css$'\n{guarded}"),
            &["/a.css", "/a/b.css?x"][..],
            &["/admin", "/admin?.css", "/admin;.css", "/a.CSS", "/a.css/../admin"][..],
        ),
        (
            format!("{open}except_path_regex = '^/admin'\n{guarded}"),
            &["/", "/a/admin"],
            &["/admin", "/ADMIN/x", "/%61dmin", "//admin"],
        ),
        (
            format!("{guarded}path_regex = '^/admin$'\n{open}"),
            &["/admin/x"],
            &["/admin", "/Admin", "/admin/", "/admin;x"],
        ),
    ] {
        let gateway = Gateway::start(&format!("{LOCAL}{}{routes}", backend.upstream())).await;
        for path in passing.iter().chain(refused) {
            assert_eq!(get_exactly(&gateway, path, "").await.status == 200, passing.contains(path), "{path}\n{routes}");
        }
    }
    Gateway::new(&format!("{open}path_regex = '('")).run(&["check"]).await.expect(2, "not a regular expression");
}

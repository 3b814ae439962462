//! rclone, with WsgiDAV.

use super::Recipe;
use crate::support::Folder;

#[tokio::test]
async fn a_token_lists_and_reads_or_with_a_wider_scope_writes_and_moves() {
    let (recipe, folder) = (Recipe::new("WebDAV", "8082"), Folder::new());
    folder.write("files/.keep", "").write("report.txt", "all is well");
    let (_app, gateway) = (recipe.app(&folder, "").await, recipe.gateway().await);
    let mut remotes = String::new();
    for (name, scope) in [("reader", "dav:read"), ("writer", "dav:*")] {
        let password =
            folder.run(&format!("rclone obscure {}", gateway.personal_token("ada", &[scope]).await.1)).await.stdout;
        remotes += &format!("[{name}]\ntype = webdav\nurl = {}\nuser = ada\npass = {password}", gateway.origin);
    }
    folder.write("rclone.conf", remotes);
    for (command, code, words) in [
        ("copy report.txt reader:", 1, "403"),
        ("copy report.txt writer:drafts", 0, ""),
        ("moveto writer:drafts/report.txt writer:final/réport.txt", 0, ""),
        ("ls reader:", 0, "final/réport.txt"),
        ("cat reader:final/réport.txt", 0, "all is well"),
    ] {
        folder
            .run(&format!("rclone --config rclone.conf --retries 1 --low-level-retries 1 {command}"))
            .await
            .expect(code, words);
    }
}

//! twine and pip, with pypiserver under a sub-path.

use super::{Recipe, typed};
use crate::support::Folder;

const WHEEL: &str = "dist/my_package-1.0-py3-none-any.whl";

#[tokio::test]
async fn twine_uploads_with_a_token_that_may_write_and_pip_installs_with_one_that_may_read() {
    let (recipe, folder) = (Recipe::new("A Python package index", "8081"), Folder::new());
    folder.write("packages/.keep", "").write("dist/.keep", "").write("my_package.py", "ANSWER = 42\n");
    let info = "my_package-1.0.dist-info";
    folder
        .write(&format!("{info}/METADATA"), "Metadata-Version: 2.1\nName: my-package\nVersion: 1.0\n")
        .write(&format!("{info}/RECORD"), "");
    folder.write(&format!("{info}/WHEEL"), "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n");
    folder.run(&format!("python3 -m zipfile -c {WHEEL} my_package.py {info}")).await.expect(0, "");
    let (_app, gateway) = (recipe.app(&folder, "").await, recipe.gateway().await);
    let (_, reader) = gateway.personal_token("ada", &["pypi:read"]).await;
    let (_, writer) = gateway.personal_token("ada", &["pypi:write"]).await;

    let (upload, install) = recipe.block("sh", 1).trim().split_once('\n').unwrap();
    let upload = upload.replace("dist/*", WHEEL);
    folder.run(&typed(&upload, &gateway, &reader)).await.expect(1, "403");
    folder.run(&typed(&upload, &gateway, &writer)).await.expect(0, "Uploading");
    let install = format!("python3 -m {install} --target here --no-input --disable-pip-version-check --retries 0");
    folder.run(&typed(&install, &gateway, "wrong")).await.expect(1, "No matching distribution");
    folder.run(&typed(&install, &gateway, &reader)).await.expect(0, "Successfully installed");
    assert!(folder.path().join("here/my_package.py").exists());
}

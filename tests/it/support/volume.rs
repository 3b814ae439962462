//! A Kubernetes volume.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

/// Writes it as the kubelet does: a new hidden folder, one rename of `..data`, and only then the visible links.
pub fn write_volume(volume: &Path, files: &[(&str, &str)]) {
    let version = format!("..{}", fastrand::u64(..));
    fs::create_dir_all(volume.join(&version)).unwrap();
    for (name, contents) in files {
        fs::write(volume.join(&version).join(name), contents).unwrap();
    }
    let previous = volume.join("..data").read_link();
    symlink(version, volume.join("..data_tmp")).unwrap();
    fs::rename(volume.join("..data_tmp"), volume.join("..data")).unwrap();
    for (name, _) in files.iter().filter(|(name, _)| !volume.join(name).exists()) {
        symlink(Path::new("..data").join(name), volume.join(name)).unwrap();
    }
    let links = fs::read_dir(volume).unwrap().map(|entry| entry.unwrap().path());
    links.filter(|link| !link.exists()).for_each(|link| fs::remove_file(link).unwrap());
    if let Ok(previous) = previous {
        fs::remove_dir_all(volume.join(previous)).unwrap();
    }
}

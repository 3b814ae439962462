//! Generates the k8shell Identity client. protox reads the `.proto`, so no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(["identity.proto"], ["proto"])?;
    Ok(tonic_prost_build::configure().build_server(false).build_transport(false).compile_fds(files)?)
}

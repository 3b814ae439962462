//! A realm served by MIT's KDC, in a folder and on a port of its own, and MIT's clients for it.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};

use crate::support::{Backend, DEADLINE, Gateway, PASSWORD, eventually, free_port, full};

pub const REALM: &str = "EXAMPLE.TEST";
pub const SERVICE: &str = "HTTP/127.0.0.1";

pub struct Realm {
    pub port: u16,
    name: String,
    kdc: Option<Child>,
    dir: TempDir,
}

fn unpacked() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("target/test-tools/krb5")
}

pub async fn output(command: &mut Command) -> String {
    let output = tokio::time::timeout(DEADLINE, command.kill_on_drop(true).output()).await;
    let output = output.expect("it never ended").expect("tests/run installs what the tests need");
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into()
}

impl Realm {
    pub async fn start() -> Self {
        Self::named(REALM).await
    }

    /// It has the service, `ana`, who must preauthenticate, and `bob`, who need not.
    pub async fn named(name: &str) -> Self {
        let mut realm = Self { port: free_port(), name: name.into(), kdc: None, dir: TempDir::new().unwrap() };
        let (address, dir) = (format!("127.0.0.1:{}", realm.port), realm.dir.path().display());
        let libraries = std::fs::read_dir(unpacked().join("usr/lib")).into_iter().flatten().flatten();
        let modules = libraries.map(|own| own.path().join("krb5/plugins/kdb")).find(|path| path.exists());
        let modules = modules.map(|path| format!("db_module_dir = {}", path.display())).unwrap_or_default();
        let config = format!(
            "[libdefaults]\ndefault_realm = {name}\nudp_preference_limit = 1\nqualify_shortname = \"\"\n\
             dns_lookup_kdc = false\ndns_lookup_realm = false\ndns_canonicalize_hostname = false\nrdns = false\n\
             [realms]\n{name} = {{\nkdc = {address}\nprimary_kdc = {address}\nkdc_listen = {address}\n\
             kdc_tcp_listen = {address}\ndatabase_name = {dir}/db\nkey_stash_file = {dir}/stash\n\
             max_life = 10h\nmax_renewable_life = 1d\n}}\n[dbmodules]\n{modules}\n[logging]\nkdc = FILE:{dir}/log\n"
        );
        std::fs::write(realm.path("krb5.conf"), config).unwrap();
        output(realm.command("kdb5_util").args(["create", "-s", "-P", "master"])).await;
        realm.admin(&["addprinc", "-randkey", SERVICE]).await;
        realm.admin(&["addprinc", "-pw", PASSWORD, "+requires_preauth", "ana"]).await;
        realm.admin(&["addprinc", "-pw", PASSWORD, "-requires_preauth", "bob"]).await;
        realm.rekey().await;
        realm.restart().await;
        realm
    }

    pub async fn restart(&mut self) {
        let mut command = self.command("krb5kdc");
        self.kdc = Some(command.arg("-n").stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap());
        eventually("the KDC listens", async || TcpStream::connect(("127.0.0.1", self.port)).await.is_ok()).await;
    }

    pub async fn stop(&mut self) {
        self.kdc.take().unwrap().kill().await.unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    /// A program that sees this realm and its ticket cache, and none of the machine's.
    pub fn command(&self, program: &str) -> Command {
        let path = format!("{}/usr/sbin:{}:/usr/sbin", unpacked().display(), std::env::var("PATH").unwrap());
        let mut command = Command::new(program);
        command.env("PATH", path).env("KRB5CCNAME", self.path("cache")).env("KRB5RCACHETYPE", "none");
        command.env("KRB5_CONFIG", self.path("krb5.conf")).env("KRB5_KDC_PROFILE", self.path("krb5.conf"));
        command
    }

    pub async fn admin(&self, words: &[&str]) {
        output(self.command("kadmin.local").args(words)).await;
    }

    /// Gives the service new keys, and writes them alone to the file `keytab`.
    pub async fn rekey(&self) {
        self.admin(&["ktadd", "-k", self.path("new").to_str().unwrap(), SERVICE]).await;
        std::fs::rename(self.path("new"), self.path("keytab")).unwrap();
    }

    /// Lets this realm's users get tickets for the services of `other`.
    pub async fn be_trusted_by(&self, other: &Self) {
        let bridge = format!("krbtgt/{}@{}", other.name, self.name);
        for realm in [self, other] {
            realm.admin(&["addprinc", "-pw", "shared by both", &bridge]).await;
        }
        // The first value of a key wins, so a host's realm is now the other.
        std::fs::write(self.path("krb5.conf"), [other.read("krb5.conf"), self.read("krb5.conf")].concat()).unwrap();
    }

    /// Fills the ticket cache.
    pub async fn kinit(&self, user: &str) {
        let script = format!("echo '{PASSWORD}' | kinit {user}@{}", self.name);
        output(self.command("sh").args(["-c", &script])).await;
    }

    /// Sets the clients' clock off, through the correction that a ticket cache keeps in its header.
    pub fn shift_clock(&self, seconds: i32) {
        let mut cache = self.read("cache");
        assert_eq!(cache[..8], [5, 4, 0, 12, 0, 1, 0, 8]);
        cache[8..12].copy_from_slice(&seconds.to_be_bytes());
        std::fs::write(self.path("cache"), cache).unwrap();
    }

    /// The body of a successful `curl --negotiate`.
    pub async fn curl(&self, args: &[&str]) -> String {
        let options = ["-q", "-sSf", "--noproxy", "*", "--negotiate", "-u", ":"];
        output(self.command("curl").args(options).args(args)).await
    }

    /// An `Authorization` value that curl has made, and that no gateway has seen.
    pub async fn negotiate(&self) -> String {
        let catcher = Backend::with(async |request| {
            let status = if request.headers().contains_key("authorization") { 200 } else { 401 };
            http::Response::builder().status(status).header("www-authenticate", "Negotiate").body(full("")).unwrap()
        })
        .await;
        self.curl(&[&catcher.url]).await;
        catcher.last().header("authorization").unwrap().into()
    }

    /// The table of the provider, `corp`, which needs the file `keytab`.
    pub fn config(kdc_port: u16) -> String {
        format!(
            "\n[providers.corp]\nkind = \"kerberos\"\nkeytab = \"keytab\"\nservice = \"{SERVICE}\"\n\
             realm = \"{REALM}\"\nkdc = \"127.0.0.1:{kdc_port}\"\n"
        )
    }

    /// A gateway with this realm's keytab, not yet running. `rest` continues the provider's table.
    pub fn gateway(&self, kdc_port: u16, top: &str, rest: &str) -> Gateway {
        Gateway::new(&format!("{top}{}{rest}", Self::config(kdc_port))).file("keytab", self.read("keytab"))
    }

    /// A port that leads to this KDC, with each of its answers passed through `edit`.
    pub async fn relay(&self, edit: impl Fn(Vec<u8>) -> Vec<u8> + Send + Sync + 'static) -> u16 {
        async fn receive(stream: &mut TcpStream) -> Vec<u8> {
            let mut message = vec![0; stream.read_u32().await.unwrap() as usize];
            stream.read_exact(&mut message).await.unwrap();
            message
        }
        async fn send(stream: &mut TcpStream, message: &[u8]) {
            stream.write_all(&[&(message.len() as u32).to_be_bytes()[..], message].concat()).await.unwrap();
        }
        let (port, kdc_port) = (free_port(), self.port);
        let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let mut kdc = TcpStream::connect(("127.0.0.1", kdc_port)).await.unwrap();
                send(&mut kdc, &receive(&mut client).await).await;
                send(&mut client, &edit(receive(&mut kdc).await)).await;
            }
        });
        port
    }
}

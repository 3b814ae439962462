//! Chromium goes through every page and form.

use serde_json::json;

use crate::support::{ADMIN, Browser, Gateway, LOCAL, PASSWORD, Smtp, sleep};

const NEW_PASSWORD: &str = "another horse, another battery";
const SECRET: &str = "document.querySelector('.secret').value";
const FIREFOX: &str = "Mozilla/5.0 (Macintosh; Intel Mac OS X 14.5; rv:130.0) Gecko/20100101 Firefox/130.0";

async fn assert_faultless(browser: &Browser) {
    let faults = browser.faults().await;
    assert!(faults.is_empty(), "{faults:#?}");
}

async fn self_service(browser: &Browser, has_scripts: bool) {
    let smtp = Smtp::start("starttls").await;
    let gateway = Gateway::start(&format!("{LOCAL}registration = true\n{}", smtp.config)).await;
    let tab = browser.open("about:blank").await;

    tab.goto(&gateway.url("/")).await;
    tab.inspect("sign-in", "Username or email").await;
    tab.send(&[("username", "ben"), ("password", PASSWORD)], "Sign in", "Sign in").await;
    tab.inspect("sign-in-refused", "wrong").await;
    tab.press("Create an account").await;
    let ben = [("username", "ben"), ("email", "ben@example.com"), ("password", "short")];
    tab.send(&ben, "Create account", "Create an account").await;
    tab.inspect("register", "8 characters").await;
    tab.send(&[("password", "soon to be forgotten")], "Create account", "Check your email").await;
    tab.inspect("check-your-email", "Follow its link").await;
    tab.goto(smtp.email("ben@example.com", "Confirm").await.link()).await;
    tab.inspect("confirm", "Confirm your email").await;
    tab.send(&[("password", "soon to be forgotten")], "Confirm and sign in", "Hello, ben").await;
    tab.inspect("whoami", "ben@example.com").await;

    tab.press("Sign out").await;
    tab.inspect("sign-out", "Sign out?").await;
    tab.press("Sign out").await;
    tab.inspect("signed-out", "Your session has ended").await;
    tab.press("Sign in again").await;
    tab.press("Forgot your password?").await;
    tab.inspect("forgot", "We will email you").await;
    tab.send(&[("username", "ben@example.com")], "Send the link", "Check your email").await;
    tab.goto(smtp.email("ben@example.com", "Reset").await.link()).await;
    tab.inspect("reset", "Choose a password").await;
    tab.send(&[("password", PASSWORD)], "Save and sign in", "Hello, ben").await;

    tab.goto(&gateway.url("/_auth/admin")).await;
    tab.inspect("refusal", "No access").await;

    let asked = gateway.post("/_auth/oauth/device").form(&[("client_id", "doorward-cli")]).await.expect(200);
    tab.goto(&gateway.url("/_auth/device")).await;
    tab.inspect("device-code", "The code that it shows").await;
    tab.send(&[("user_code", &asked.string("user_code"))], "Continue", "Sign in a terminal?").await;
    tab.inspect("device-consent", &asked.string("user_code")).await;
    tab.send(&[], "Allow", "The terminal is signed in").await;

    let credentials = json!({ "username": "ben", "password": PASSWORD });
    let elsewhere = async || {
        let pair = gateway.post("/_auth/session").header("user-agent", FIREFOX).json(&credentials).await;
        pair.expect(200).string("access_token")
    };
    let other = elsewhere().await;
    tab.goto(&gateway.url("/_auth/account")).await;
    tab.tick("See the account and its sessions").await;
    tab.send(&[("name", "Nightly report")], "Create token", "Copy your new").await;
    tab.inspect("account", "Firefox on macOS").await;
    let token = tab.evaluate(SECRET).await.as_str().unwrap().to_owned();
    assert_eq!(gateway.get("/_auth/user").bearer(&token).await.expect(200).string("id"), "ben");
    assert_eq!(tab.evaluate("document.querySelector('[data-copy]').hidden").await, !has_scripts);
    if has_scripts {
        assert_eq!(tab.copy(0).await, token);
        assert_eq!(tab.copy(1).await, tab.evaluate("document.getElementById('secret-2').value").await);
    }
    tab.send(&[], "Revoke Nightly report", "The token is revoked").await;
    tab.send(&[], "End Firefox on macOS", "The session has ended").await;
    for ended in [&token, &other] {
        gateway.get("/_auth/user").bearer(ended).await.expect(401);
    }

    let other = elsewhere().await;
    tab.send(&[("current", "not the one"), ("new", NEW_PASSWORD)], "Change password", "password is wrong").await;
    tab.send(&[("current", PASSWORD), ("new", NEW_PASSWORD)], "Change password", "password is changed").await;
    gateway.get("/_auth/user").bearer(&other).await.expect(401);
    tab.send(&[], "Sign out", "Signed out").await;
    tab.goto(&gateway.url("/")).await;
    tab.send(&[("username", "ben"), ("password", NEW_PASSWORD)], "Sign in", "Hello, ben").await;
}

async fn administration(browser: &Browser) {
    let config = "[accounts]\nallow_delete = true\n[roles]\nanalyst = ['reports:read']\n";
    let gateway = Gateway::start(&format!("{config}{LOCAL}")).await;
    gateway.add_user("ben", &[]).await;
    let (session, pat) = (gateway.access_token("ben").await, json!({ "name": "Deploys", "scopes": ["account:read"] }));
    let token = gateway.post("/_auth/tokens").bearer(&session).json(&pat).await.expect(201).string("token");
    let status = async |credential: &str| gateway.get("/_auth/user").bearer(credential).await.status;
    let tab = browser.open("about:blank").await;

    tab.goto(&gateway.url("/_auth/admin")).await;
    tab.send(&[("username", ADMIN), ("password", PASSWORD)], "Sign in", "Invite someone").await;
    tab.tick("analyst").await;
    tab.send(&[("username", "chloe"), ("email", "chloe@example.com")], "Invite", "Pass this link on").await;
    assert!(tab.inspect("admin-users", "chloe@example.com").await.contains("Invited"));
    let link = tab.evaluate(SECRET).await;
    assert!(gateway.client().navigate(link.as_str().unwrap()).await.expect(200).text().contains("chloe"));
    assert!(!tab.send(&[("search", "ben")], "Search", "ben").await.contains("chloe"));

    tab.press("ben").await;
    tab.tick("analyst").await;
    tab.send(&[("email", "ben@example.com")], "Save", "Saved.").await;
    tab.inspect("admin-user", "A password account").await;
    let ben = gateway.get("/_auth/user").bearer(&token).await.expect(200).json();
    assert_eq!(ben["email"], "ben@example.com");
    assert!(ben["roles"].as_array().unwrap().contains(&"analyst".into()), "{ben}");
    tab.send(&[], "Disable", "The user is disabled").await;
    assert_eq!((status(&session).await, status(&token).await), (401, 401));
    tab.send(&[], "Enable", "The user is enabled").await;
    assert_eq!(status(&token).await, 200);
    tab.send(&[], "Send a password link", "Pass this link on to ben").await;
    let session = gateway.access_token("ben").await;
    tab.send(&[], "End all sessions", "End all of ben’s sessions?").await;
    tab.send(&[], "End all sessions", "All their sessions have ended").await;
    assert_eq!(status(&session).await, 401);

    let credentials = json!({ "username": "ben", "password": PASSWORD });
    let pair = gateway.post("/_auth/session").header("user-agent", FIREFOX).json(&credentials).await.expect(200);
    tab.press("Sessions").await;
    tab.inspect("admin-sessions", "This one").await;
    tab.send(&[], "End Firefox on macOS", "The session has ended").await;
    assert_eq!(status(&pair.string("access_token")).await, 401);

    tab.press("Tokens").await;
    for (button, answer, expected) in [("Deactivate", "is deactivated", 401), ("Activate", "active again", 200)] {
        tab.send(&[], &format!("{button} Deploys"), answer).await;
        assert_eq!(status(&token).await, expected, "{button}");
    }
    tab.inspect("admin-tokens", "account:read").await;
    tab.send(&[], "Revoke Deploys", "The token is revoked").await;
    assert_eq!(status(&token).await, 401);

    tab.press("Audit").await;
    tab.inspect("admin-audit", "chloe").await;
    assert!(!tab.send(&[("user", "ben")], "Search", "Export CSV").await.contains("chloe"));
    let export = tab.evaluate("document.querySelector('.heading a').href").await;
    let csv = gateway.signed_in(ADMIN).await.get(export.as_str().unwrap()).await.expect(200).text();
    assert!(csv.contains("ben") && !csv.contains("chloe"), "{csv}");

    tab.goto(&gateway.url("/_auth/admin/user?id=chloe")).await;
    tab.send(&[("confirm", "ben")], "Delete user", "type their name").await;
    assert!(!tab.send(&[("confirm", "chloe")], "Delete user", "The user is deleted").await.contains("chloe"));
}

async fn first_and_expired_password(browser: &Browser) {
    let config = "[providers.local]\nkind = 'password'\nargon2 = { memory_mib = 1 }\npassword_lifetime = '1s'";
    let gateway = Gateway::start(config).await;
    let tab = browser.open("about:blank").await;
    tab.goto(&gateway.setup_link().await).await;
    tab.inspect("setup", "Create the first admin").await;
    tab.send(&[("username", "ana"), ("password", PASSWORD)], "Create account", "Hello, ana").await;
    tab.press("Sign out").await;
    tab.press("Sign out").await;
    sleep(2.0).await;

    tab.goto(&gateway.url("/reports?year=2030")).await;
    tab.send(&[("username", "ana"), ("password", PASSWORD)], "Sign in", "Choose a new password").await;
    tab.inspect("expired", "Your password has expired").await;
    tab.send(&[("password", PASSWORD), ("new", NEW_PASSWORD)], "Change and sign in", "GET /reports?year=2030").await;
}

#[tokio::test]
async fn a_users_pages_work_and_are_accessible_in_light_dark_and_on_a_phone() {
    let browser = Browser::start().await;
    self_service(&browser, true).await;
    first_and_expired_password(&browser).await;
    assert_faultless(&browser).await;
}

#[tokio::test]
async fn the_admins_pages_work_and_are_accessible_in_light_dark_and_on_a_phone() {
    let browser = Browser::start().await;
    administration(&browser).await;
    assert_faultless(&browser).await;
}

#[tokio::test]
async fn every_form_works_without_javascript() {
    let browser = Browser::with_javascript(false).await;
    self_service(&browser, false).await;
    administration(&browser).await;
    first_and_expired_password(&browser).await;
}

#[tokio::test]
async fn hostile_and_long_names_stay_text_and_fit_under_the_operators_brand() {
    const HOSTILE: &str = r#""'><img/src=x/id=planted>"#;
    let logo =
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="90" height="30"><circle cx="15" cy="15" r="15"/></svg>"#;
    let branding = format!("[branding]\nname = '''Acme {HOSTILE}'''\nlogo = 'acme.svg'\n");
    let gateway = Gateway::new(&format!("{branding}{LOCAL}")).file("acme.svg", logo).started().await;
    let long = "w".repeat(64);
    gateway.add_user(&long, &[]).await;
    let credentials = json!({ "username": long, "password": PASSWORD });
    let pair = gateway.post("/_auth/session").header("user-agent", HOSTILE).json(&credentials).await.expect(200);
    let token = json!({ "name": format!("{HOSTILE}{long}"), "scopes": [format!("app:{long}")] });
    gateway.post("/_auth/tokens").bearer(&pair.string("access_token")).json(&token).await.expect(201);
    let asked = gateway.post("/_auth/oauth/device").form(&[("client_id", HOSTILE)]).await.expect(200);

    let browser = Browser::start().await;
    let tab = browser.open("about:blank").await;
    tab.goto(&gateway.url("/")).await;
    tab.send(&[("username", HOSTILE), ("password", PASSWORD)], "Sign in", "wrong").await;
    assert_eq!(tab.evaluate("document.forms[0].username.value").await, HOSTILE);
    assert_eq!(tab.evaluate("document.title").await, format!("Sign in · Acme {HOSTILE}"));
    assert_eq!(tab.evaluate("document.querySelector('.brand img').naturalWidth").await, 90);
    tab.send(&[("username", ADMIN), ("password", PASSWORD)], "Sign in", "Hello, admin").await;

    let query: String = form_urlencoded::byte_serialize(HOSTILE.as_bytes()).collect();
    for (name, path, shown) in [
        ("sessions", "admin/sessions".into(), HOSTILE),
        ("tokens", "admin/tokens".into(), HOSTILE),
        ("audit", "admin/audit".into(), HOSTILE),
        ("consent", format!("device?user_code={}", asked.string("user_code")), HOSTILE),
        ("users", "admin/users".into(), &long),
        ("user", format!("admin/user?id={long}"), &long),
        ("search", format!("admin/users?search={query}"), "Nothing here"),
    ] {
        tab.goto(&gateway.url(&format!("/_auth/{path}"))).await;
        let text = tab.inspect(&format!("hostile-{name}"), shown).await;
        let main = text.strip_prefix(&format!("Acme {HOSTILE}")).unwrap_or_else(|| panic!("{name}: {text}"));
        assert!(main.contains(shown), "{name}: {text}");
        assert_eq!(tab.evaluate("document.images.length").await, 1, "{name}");
    }
    assert_faultless(&browser).await;
}

#[tokio::test]
async fn the_inspection_notices_a_bad_page() {
    let gateway = Gateway::start(LOCAL).await;
    let browser = Browser::start().await;
    let tab = browser.open(&gateway.url("/")).await;
    tab.shows("Sign in").await;
    let spoil = "<button></button><canvas width=2000></canvas><p style='color:red'>";
    tab.evaluate(&format!("document.body.insertAdjacentHTML('beforeend', {})", json!(spoil))).await;

    tab.inspect("spoilt", "Sign in").await;

    let faults = browser.faults().await.join("\n");

    for expected in ["light: button-name", "phone: scrolls", "Content Security Policy"] {
        assert!(faults.contains(expected), "{expected}: {faults}");
    }
}

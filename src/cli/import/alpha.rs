//! oauth2-proxy's alpha config (YAML). Most of it is the flags under other names, and is handed on as those.

use serde_json::Value;

use super::options::Options;
use super::routes::Backend;

/// A field of the provider, and its option.
const PROVIDER: &str = "provider=provider name=provider_display_name clientid=client_id clientsecret=client_secret \
     clientsecretfile=client_secret_file cafiles=provider_ca_files usesystemtruststore=use_system_trust_store loginurl=login_url \
     redeemurl=redeem_url profileurl=profile_url validateurl=validate_url resource=resource scope=scope \
     authrequestresponsemode=auth_request_response_mode allowedgroups=allowed_groups backendlogouturl=backend_logout_url \
     skipclaimsfromprofileurl=skip_claims_from_profile_url code_challenge_method=code_challenge_method \
     oidcconfig.issuerurl=oidc_issuer_url oidcconfig.jwksurl=oidc_jwks_url oidcconfig.publickeyfiles=oidc_public_key_files \
     oidcconfig.skipdiscovery=skip_oidc_discovery oidcconfig.emailclaim=oidc_email_claim oidcconfig.groupsclaim=oidc_groups_claim \
     oidcconfig.useridclaim=user_id_claim oidcconfig.audienceclaims=oidc_audience_claims \
     oidcconfig.extraaudiences=oidc_extra_audiences oidcconfig.enabledsigningalgs=oidc_enabled_signing_algs \
     oidcconfig.insecureskipnonce=insecure_oidc_skip_nonce oidcconfig.insecureallowunverifiedemail=insecure_oidc_allow_unverified_email \
     oidcconfig.insecureskipissuerverification=insecure_oidc_skip_issuer_verification keycloakconfig.groups=keycloak_groups \
     keycloakconfig.roles=allowed_roles azureconfig.tenant=azure_tenant azureconfig.graphgroupfield=azure_graph_group_field \
     microsoftentraidconfig.allowedtenants=entra_id_allowed_tenants \
     microsoftentraidconfig.federatedtokenauth=entra_id_federated_token_auth bitbucketconfig.team=bitbucket_team \
     bitbucketconfig.repository=bitbucket_repository githubconfig.org=github_org githubconfig.team=github_team \
     githubconfig.repo=github_repo githubconfig.token=github_token githubconfig.users=github_users gitlabconfig.group=gitlab_groups \
     gitlabconfig.projects=gitlab_projects googleconfig.group=google_groups googleconfig.adminemail=google_admin_email \
     googleconfig.serviceaccountjson=google_service_account_json googleconfig.targetprincipal=google_target_principal \
     googleconfig.useapplicationdefaultcredentials=google_use_application_default_credentials \
     googleconfig.useorganizationid=google_use_organization_id googleconfig.adminapiuserscope=google_admin_api_user_scope \
     logingovconfig.jwtkey=jwt_key logingovconfig.jwtkeyfile=jwt_key_file logingovconfig.pubjwkurl=pubjwk_url \
     id= additionalclaims= loginurlparameters= adfsconfig.skipscope=";

const TOP: &str = "server.bindaddress=http_address server.securebindaddress=https_address server.tls.key.fromfile=tls_key_file \
     server.tls.cert.fromfile=tls_cert_file server.tls.minversion=tls_min_version server.tls.ciphersuites=tls_cipher_suites \
     metricsserver.bindaddress=metrics_address metricsserver.securebindaddress=metrics_secure_address metricsserver.tls= \
     providers= upstreamconfig= injectrequestheaders= injectresponseheaders=";

const UPSTREAM: &str = "insecureskiptlsverify=ssl_upstream_insecure_skip_verify proxywebsockets=proxy_websockets \
     id= path= uri= rewritetarget= static= staticcode= flushinterval= passhostheader= timeout= disablekeepalives=";

/// What no flag can say.
#[derive(Default)]
pub struct Alpha {
    pub backends: Vec<Backend>,
    /// Whether `X-Forwarded-User` is the username.
    pub names_by_username: bool,
    pub auth_params: Vec<(String, String)>,
    /// Each header's name and claim.
    pub claims_headers: Vec<(String, String)>,
    /// Each header's name, and its value as a secret, or false.
    pub fixed_headers: Vec<(String, toml::Value)>,
}

fn at<'a>(value: &'a Value, path: &str) -> &'a Value {
    let field = |value: &'a Value, name| {
        value.as_object()?.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    };
    path.split('.').try_fold(value, field).unwrap_or(&Value::Null)
}

fn text(value: &Value, path: &str) -> Option<String> {
    match at(value, path) {
        Value::String(text) => Some(text.clone()).filter(|text| !text.is_empty()),
        Value::Null | Value::Array(_) | Value::Object(_) => None,
        plain => Some(plain.to_string()),
    }
}

fn items<'a>(value: &'a Value, path: &str) -> &'a [Value] {
    at(value, path).as_array().map_or(&[], Vec::as_slice)
}

/// A field that is not known could be a rule, so it stops the import.
fn hand_on(value: &Value, path: &str, table: &str, options: &mut Options) -> Result<(), String> {
    let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
    match (table.split_whitespace().find_map(|pair| pair.strip_prefix(path)?.strip_prefix('=')), value) {
        (Some(""), _) | (_, Value::Null) => {}
        (Some(key), Value::Array(items)) => options.put_list(key, items.iter().map(plain).collect()),
        (Some(key), _) => options.put(key, plain(value)),
        (None, Value::Object(fields)) => {
            for (name, value) in fields {
                hand_on(value, format!("{path}.{}", name.to_lowercase()).trim_start_matches('.'), table, options)?;
            }
        }
        (None, _) => {
            return Err(format!(
                "`{path}` in the alpha config cannot be imported; a TLS key or certificate must be `fromFile`"
            ));
        }
    }
    Ok(())
}

/// oauth2-proxy replaces each `${NAME}`. A secret that is one whole variable stays in the environment.
fn fill_variables(value: &mut Value, field: &str) -> Result<(), String> {
    match value {
        Value::String(text) if !(["clientsecret", "value"].contains(&field) && whole_variable(text).is_some()) => {
            let mut filled = String::new();
            let mut rest = text.as_str();
            while let Some((before, (name, after))) =
                rest.split_once("${").and_then(|(before, more)| Some((before, more.split_once('}')?)))
            {
                let found = std::env::var(name)
                    .map_err(|_| format!("the alpha config uses ${{{name}}}; set that variable, and import again"))?;
                (filled, rest) = (filled + before + &found, after);
            }
            *text = filled + rest;
            Ok(())
        }
        Value::Array(items) => items.iter_mut().try_for_each(|item| fill_variables(item, field)),
        Value::Object(fields) => {
            fields.iter_mut().try_for_each(|(name, value)| fill_variables(value, &name.to_lowercase()))
        }
        _ => Ok(()),
    }
}

fn whole_variable(text: &str) -> Option<&str> {
    text.strip_prefix("${")?.strip_suffix('}').filter(|name| !name.contains('}'))
}

pub fn read(path: &str, options: &mut Options) -> Result<Alpha, String> {
    let yaml = crate::platform::base::text::read(path.as_ref()).map_err(|cause| format!("`alpha_config`: {cause}"))?;
    let mut top: Value = serde_yaml_ng::from_str(&yaml).map_err(|error| format!("{path}: {error}"))?;
    fill_variables(&mut top, "")?;
    let provider = items(&top, "providers").first().ok_or(format!("{path} has no `providers`"))?;
    hand_on(&top, "", TOP, options)?;
    hand_on(provider, "", PROVIDER, options)?;

    let mut alpha = Alpha::default();
    for parameter in items(provider, "loginURLParameters") {
        let value = items(parameter, "default").first().and_then(Value::as_str);
        alpha.auth_params.extend(text(parameter, "name").zip(value.map(Into::into)));
    }
    for upstream in items(&top, "upstreamConfig.upstreams") {
        // The options are for all upstreams, so only a value that is not the default is handed on.
        let mut unusual = upstream.as_object().cloned().unwrap_or_default();
        unusual.retain(|name, value| *value != name.eq_ignore_ascii_case("proxyWebSockets"));
        hand_on(&unusual.into(), "", UPSTREAM, options)?;
        alpha.backends.push(backend(upstream)?);
    }
    for (list, is_request) in [("injectRequestHeaders", true), ("injectResponseHeaders", false)] {
        items(&top, list).iter().for_each(|header| alpha.header(header, is_request, options));
    }
    let sends_email =
        |header: &Value| text(header, "name").is_some_and(|name| name.eq_ignore_ascii_case("x-forwarded-email"));
    if options.is_put("prefer_email_to_user") && items(&top, "injectRequestHeaders").iter().any(sends_email) {
        options.notes.push(
            "X-Forwarded-Email is no longer sent, since X-Forwarded-User has the email. Have its reader use that."
                .into(),
        );
    }
    Ok(alpha)
}

fn backend(upstream: &Value) -> Result<Backend, String> {
    let id = text(upstream, "id").unwrap_or_default();
    let mut path = text(upstream, "path").unwrap_or("/".into());
    let url = match at(upstream, "static") == true {
        true => format!("static://{}", text(upstream, "staticCode").unwrap_or_default()),
        false => text(upstream, "uri").ok_or(format!("the upstream {id} has no `uri`"))?,
    };
    let mut strips_prefix = false;
    if let Some(target) = text(upstream, "rewriteTarget") {
        let prefix =
            path.trim_start_matches('^').trim_end_matches('$').strip_suffix("/(.*)").filter(|_| target == "/$1");
        let prefix = prefix.filter(|prefix| !prefix.contains(|c| "^$*+?()[]{}|\\".contains(c)));
        path = format!(
            "{}/",
            prefix.ok_or(format!(
                "the upstream {id} has a `rewriteTarget` that does more than strip a prefix, which cannot be imported"
            ))?
        );
        strips_prefix = path != "/";
    }
    Ok(Backend {
        url,
        path: Some(path),
        strips_prefix,
        keeps_host: at(upstream, "passHostHeader") != false,
        timeout: text(upstream, "timeout"),
    })
}

impl Alpha {
    fn header(&mut self, header: &Value, is_request: bool, options: &mut Options) {
        let name = text(header, "name").unwrap_or_default();
        let source = if let [only] = items(header, "values") { only } else { &Value::Null };
        // In older releases, a source's fields stood directly in the value.
        let nested = serde_json::json!({ "claimSource": source, "secretSource": source });
        let is_nested = ["claimSource", "secretSource"].iter().any(|name| !at(source, name).is_null());
        let source = if is_nested { source } else { &nested };
        let claim = text(source, "claimSource.claim").unwrap_or_default();
        let prefix = text(source, "claimSource.prefix");
        let password = text(source, "claimSource.basicAuthPassword.value");
        let side = if is_request { "pass" } else { "set" };
        let lower = name.to_lowercase();
        let usual =
            lower.strip_prefix("x-forwarded-").or(lower.strip_prefix("x-auth-request-").filter(|_| !is_request));
        let is_usual = usual.is_some_and(|rest| rest == claim.replace('_', "-")) && prefix.is_none();
        match (lower.as_str(), claim.as_str()) {
            (_, "user" | "email" | "groups" | "preferred_username") if is_usual => {}
            (_, "access_token") if is_usual => options.put("pass_access_token", "true".into()),
            ("x-forwarded-user", "email") if prefix.is_none() => options.put("prefer_email_to_user", "true".into()),
            ("x-forwarded-user", "preferred_username") if prefix.is_none() => self.names_by_username = true,
            ("authorization", "id_token") if prefix.as_deref() == Some("Bearer ") => {
                options.put(&format!("{side}_authorization_header"), "true".into())
            }
            ("authorization", "user") if password.is_some() => {
                options.put("pass_basic_auth", (is_request || options.is_put("basic_auth_password")).to_string());
                options.put(&format!("{side}_basic_auth"), "true".into());
                options.put("basic_auth_password", password.unwrap_or_default());
            }
            _ => self.own_header(name, source, is_request, options),
        }
    }

    fn own_header(&mut self, name: String, source: &Value, is_request: bool, options: &mut Options) {
        let parsed = name.parse::<http::HeaderName>().ok();
        let is_free = parsed.as_ref().is_some_and(|name| !crate::platform::web::headers::is_reserved(name));
        let may_fix = parsed.is_some_and(|name| {
            name == "authorization" || (is_free && !crate::platform::web::headers::is_trusted(&name))
        });
        let claim = text(source, "claimSource.claim")
            .filter(|claim| !claim.ends_with("_token") && !["created_at", "expires_on"].contains(&&**claim));
        let is_plain =
            at(source, "claimSource.prefix").is_null() && at(source, "claimSource.basicAuthPassword").is_null();
        let secret = |field, key| text(source, field).map(|value| super::table([(key, value.into())]).into());
        let fixed = text(source, "secretSource.value")
            // In the older form it is base64.
            .filter(|_| at(source, "claimSource").is_null())
            .map(|value| {
                whole_variable(&value).map_or(value.as_str().into(), |name| super::table([("env", name.into())]).into())
            })
            .or_else(|| secret("secretSource.fromEnv", "env"))
            .or_else(|| secret("secretSource.fromFile", "file"));
        match (claim.filter(|_| is_free && is_plain), fixed.filter(|_| may_fix && is_request)) {
            (Some(claim), _) => self.claims_headers.push((name, claim)),
            (None, Some(value)) => self.fixed_headers.push((name, value)),
            (None, None) => {
                options.notes.push(format!("The header {name} of the alpha config is not carried over. Have its reader use one of Doorward's claims headers."));
                // Its backend trusts it, so a client must still be unable to send it.
                self.fixed_headers.extend((may_fix && is_request).then(|| (name, false.into())));
            }
        }
    }
}

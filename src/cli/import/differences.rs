//! The options of oauth2-proxy 7.15 that leave nothing in the config: why, and what to do in their place.

/// These say how oauth2-proxy does something that Doorward does its own way, with nothing lost.
pub const NEEDLESS: &str = "cookie_secret cookie_secret_file cookie_csrf_per_request cookie_csrf_per_request_limit cookie_csrf_expire \
     cookie_csrf_samesite code_challenge_method force_code_challenge_method encode_state flush_interval insecure_oidc_skip_nonce \
     session_cookie_minimal auth_logging standard_logging errors_to_info_log show_debug_on_error allow_query_semicolons \
     approval_prompt relative_redirect_url display_htpasswd_form config_test convert_config_to_alpha version disable_keep_alives \
     login_url redeem_url profile_url validate_url oidc_jwks_url https_address trusted_proxy_ips htpasswd_user_groups \
     insecure_oidc_allow_unverified_email skip_claims_from_profile_url oidc_extra_audiences bearer_token_login_fallback";

/// Each has some options, and what differs. A name that ends in `_` stands for all that start so.
pub const DIFFERENT: [(&str, &str); 19] = [
    (
        "api_routes force_json_errors",
        "only a browser's navigation is sent to sign in, and all other requests get a 401 as JSON",
    ),
    (
        "ssl_insecure_skip_verify",
        "certificates are always checked. If the provider's is private or self-signed, name it in the provider's `ca`",
    ),
    (
        "ssl_upstream_insecure_skip_verify",
        "certificates are always checked. Name the backend's in the upstream's `ca`, and its name in `server_name`",
    ),
    (
        "insecure_oidc_skip_issuer_verification",
        "the issuer is always checked. If the provider gives itself another name, make that the `issuer` and use `discovery_url`; `doorward check --online` shows both",
    ),
    ("redis_", "for more than one replica, set `store.url` to NATS"),
    (
        "logging_ auth_logging_format request_logging_format standard_logging_format exclude_logging_paths silence_ping_logging",
        "the log goes to standard error, as JSON. Filter and rotate it there",
    ),
    ("banner footer custom_templates_dir custom_sign_in_logo", "set the pages' name and logo in `[branding]`"),
    (
        "ping_user_agent gcp_healthchecks",
        "no User-Agent gets past the sign-in. Point health checks at `oauth2_proxy.ping_path`",
    ),
    ("signature_key", "set the upstream's `jwt_header`, and have the backend verify that JWT"),
    ("backend_logout_url", "set the provider's `end_session = true`, and register the signed-out page with it"),
    ("request_id_header", "the request's id is always in X-Request-Id"),
    ("cookie_path", "the cookie's path is always /, and backends never see the cookie"),
    (
        "metrics_secure_address metrics_tls_cert_file metrics_tls_key_file",
        "set `metrics.listen` to a private address; it has no TLS",
    ),
    ("tls_min_version tls_cipher_suites", "Doorward takes TLS 1.2 and 1.3, with forward secrecy and AEAD ciphers only"),
    (
        "use_system_trust_store",
        "the provider's `ca` replaces the system's roots, so put all that you need in that file",
    ),
    ("auth_request_response_mode", "the provider's answer always comes in the callback's query"),
    (
        "oidc_audience_claims oidc_enabled_signing_algs",
        "the audience is always read from `aud`, and the key decides the algorithm; an issuer's `algorithms` narrows that",
    ),
    (
        "google_admin_ google_service_account_json google_target_principal google_use_ github_token jwt_key jwt_key_file pubjwk_url azure_graph_group_field azure_tenant",
        "Doorward reads groups from claims, and calls no directory. Have the provider put them in the ID token",
    ),
    ("oidc_public_key_files", "set the provider's `jwks_url`"),
];

pub fn why_not(key: &str) -> &'static str {
    let names_it = |name: &str| name == key || (name.ends_with('_') && key.starts_with(name));
    let found = DIFFERENT.iter().find(|(names, _)| names.split_whitespace().any(names_it));
    found.map_or("it has no effect in oauth2-proxy 7.15 with this provider, so check its spelling", |(_, why)| why)
}

//! Text in the form of an issued or a JWT access token is kept from backends, and is refused without a fault. The input
//! is a token; or a JWT's header, claims and signature, a line each, which are then encoded.

use super::{gateway, lines};
use crate::identity::callers::{Carrier, Credential, holds_app_token};
use crate::platform::base::time::Time;
use crate::platform::keys;

pub fn run(input: &[u8]) {
    let input = input.trim_ascii();
    let token = match input.starts_with(b"{") {
        true => lines(input).map(keys::encode).collect::<Vec<_>>().join(".").into_bytes(),
        false => input.to_vec(),
    };
    gateway::with(async |app| {
        let credential = Credential::presented(Carrier::Authorization, &token, &app.config);
        let is_one_word = token.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(byte));
        if credential.is_for_one_server() && is_one_word {
            assert!(holds_app_token(&[b"Basic abc,Bearer ", &token[..]].concat()), "a backend could get this token");
        }
        match app.credentials.identify(&credential, [192, 0, 2, 2].into(), Time::now()).await {
            Ok(who) => panic!("it is taken for {:?}", who.caller),
            Err(refusal) => assert_eq!(refusal.reason.status().as_u16(), 401, "{refusal}"),
        }
    });
}

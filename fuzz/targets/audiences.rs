//! A client is given an API only by that API's name, and its token opens no other route, also once it has been stored.
//! The input is an audience for the config, then names that a client asks for, a line each.

use super::load;
use crate::policy::Resource;

pub fn run(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let mut lines = text.lines();
    let Some(audience) = lines.next() else { return };
    let quoted = toml::Value::from(audience);
    let Ok(config) = load(format!(
        "public_url = 'https://app.example.com'\n\
         upstreams.orders = {{ servers = ['http://127.0.0.1:9'], audience = {quoted} }}\n\
         upstreams.tools.servers = ['http://127.0.0.1:9']\n\
         routes = [{{ path = '/mcp', upstream = 'tools', mcp = true }}, {{ upstream = 'orders' }}]\n\
         clients.shop = {{ redirect_uris = ['https://shop.example.com/'], audiences = [{quoted}] }}"
    )) else {
        return;
    };
    assert!(audience.bytes().all(|byte| byte.is_ascii_graphic()), "it must fit in a header");
    for name in lines.chain([audience]) {
        let given = config.resource_for(config.oauth.client("shop"), name);
        let is_the_api = name.trim_end_matches('/') == audience.trim_end_matches('/');
        assert_eq!(given.and_then(Resource::audience), is_the_api.then_some(audience), "{name:?}");
        assert!(config.resource_for(None, name).is_none_or(Resource::is_mcp), "an unlisted client gets no API");

        let Some(given) = given else { continue };
        let stored: Resource = serde_json::from_value(serde_json::to_value(given).unwrap()).unwrap();
        for route in config.routes.all() {
            assert_eq!(route.is_opened_by(&stored), (route.name() == "orders") == is_the_api, "{name:?}");
        }
    }
}

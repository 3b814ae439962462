"""The other proxies. Each keeps its backend connections open, and sets the headers that Doorward sets if it can."""

import json
from pathlib import Path
from urllib.parse import parse_qs, urlencode, urlsplit

from . import keys, nginx, tools
from .client import Headers, Request, send
from .servers import Rig, Server, free_port


def relay(rig: Rig, upstream: Server) -> Server:
    """The floor: HAProxy copies bytes, and parses nothing."""
    port = free_port()
    config = f"""
        global
        nbthread 1
        maxconn 1024

        listen relay
        mode tcp
        bind 127.0.0.1:{port}
        timeout connect 5s
        timeout client 1h
        timeout server 1h
        server app 127.0.0.1:{upstream.port}
    """
    command = tools.unpacked_command("haproxy", "usr/sbin/haproxy")
    return rig.start("relay", rig.proxy_core, port, [*command, "-f", rig.write("relay.cfg", config.rstrip() + "\n")])


def traefik(rig: Rig, upstream: Server) -> Server:
    port, program = free_port(), tools.TEST_TOOLS / "traefik"
    headers = {"User": "admin", "Preferred-Username": "admin", "Roles": "admin,user", "Auth-Method": "nothing"}
    claims = {"customRequestHeaders": {f"X-Forwarded-{name}": value for name, value in headers.items()}}
    routing = {
        "routers": {"app": {"rule": "PathPrefix(`/`)", "service": "app", "middlewares": ["claims"]}},
        "middlewares": {"claims": {"headers": claims}},
        "services": {"app": {"loadBalancer": {"servers": [{"url": f"http://127.0.0.1:{upstream.port}"}]}}},
    }
    options = [f"--entrypoints.web.address=127.0.0.1:{port}", "--global.checknewversion=false"]
    options += [f"--providers.file.filename={rig.write('routing.yaml', json.dumps({'http': routing}))}"]
    tools.note_version("Traefik", [program, "version"])
    server = rig.start("traefik", rig.proxy_core, port, [program, *options])
    server.wait_until(lambda: send(server, Request("GET", "/")).status == 200)
    return server


def oauth2_proxy(rig: Rig, upstream: Server) -> tuple[Server, Headers]:
    """With the cookie of an OpenID sign-in. Its request log is off."""
    port, program, (certificate, bearer) = free_port(), tools.TEST_TOOLS / "oauth2-proxy", keys.rs256(rig)
    provider = f"http://127.0.0.1:{nginx.token_endpoint(rig, bearer.removeprefix('Bearer ')).port}"
    options = {
        "http-address": f"127.0.0.1:{port}",
        "upstream": f"http://127.0.0.1:{upstream.port}/",
        "provider": "oidc",
        "oidc-issuer-url": keys.ISSUER,
        "skip-oidc-discovery": "true",
        "oidc-public-key-file": keys.public_key(rig, certificate),
        "login-url": provider,
        "redeem-url": provider,
        "client-id": keys.AUDIENCE,
        "client-secret": "bench",
        "cookie-secret": "x" * 32,
        "cookie-secure": "false",
        "email-domain": "*",
        "set-xauthrequest": "true",
        "request-logging": "false",
        "insecure-oidc-skip-nonce": "true",
    }
    # conda-forge's build does not know its own version, but its folder has that.
    tools.note_version("oauth2-proxy", ["readlink", program])
    flags = [f"--{name}={value}" for name, value in options.items()]
    server = rig.start("oauth2-proxy", rig.proxy_core, port, [program, *flags])
    start = send(server, Request("GET", "/oauth2/start")).expect(302)
    query = urlencode({"code": "any", "state": parse_qs(urlsplit(start.header("Location")).query)["state"][0]})
    binding = {"Cookie": start.header("Set-Cookie").partition(";")[0]}
    done = send(server, Request("GET", f"/oauth2/callback?{query}", binding)).expect(302)
    return server, {"Cookie": done.header("Set-Cookie", "_oauth2_proxy=").partition(";")[0]}


def haproxy(rig: Rig, upstream: Server, public_key: Path | None = None) -> Server:
    """With a `public_key`, it checks an ES256 JWT's signature, issuer, audience and expiry."""
    port, name = free_port(), "haproxy-jwt" if public_key else "haproxy"
    verify = f"""
        http-request set-var(txn.jwt) http_auth_bearer
        http-request deny status 401 unless {{ var(txn.jwt),jwt_verify(ES256,"{public_key}") -m int 1 }}
        http-request deny status 401 unless {{ var(txn.jwt),jwt_payload_query('$.iss') -m str {keys.ISSUER} }}
        http-request deny status 401 unless {{ var(txn.jwt),jwt_payload_query('$.aud') -m str {keys.AUDIENCE} }}
        http-request set-var(txn.now) date
        http-request deny status 401 unless {{ var(txn.jwt),jwt_payload_query('$.exp','int'),sub(txn.now) -m int gt 0 }}
        http-request set-var(txn.user) var(txn.jwt),jwt_payload_query('$.sub')
        http-request del-header Authorization
    """
    user = "%[var(txn.user)]" if public_key else "admin"
    config = f"""
        global
        nbthread 1
        maxconn 1024

        listen app
        mode http
        bind 127.0.0.1:{port}
        timeout connect 5s
        timeout client 1h
        timeout server 1h
        http-reuse always
        {verify if public_key else ""}
        http-request set-header X-Forwarded-For %[src]
        http-request set-header X-Forwarded-Proto http
        http-request set-header X-Forwarded-Host %[req.hdr(host)]
        http-request set-header X-Request-Id %[uuid]
        http-request set-header X-Forwarded-User {user}
        http-request set-header X-Forwarded-Preferred-Username {user}
        http-request set-header X-Forwarded-Roles admin,user
        http-request set-header X-Forwarded-Auth-Method {"jwt" if public_key else "nothing"}
        server app 127.0.0.1:{upstream.port}
    """
    command = tools.unpacked_command("haproxy", "usr/sbin/haproxy")
    tools.note_version("HAProxy", [*command, "-v"])
    return rig.start(name, rig.proxy_core, port, [*command, "-f", rig.write(f"{name}.cfg", config.rstrip() + "\n")])


def caddy(rig: Rig, upstream: Server) -> Server:
    port = free_port()
    config = f"""
        {{
            admin off
            auto_https off
        }}
        http://:{port} {{
            bind 127.0.0.1
            reverse_proxy 127.0.0.1:{upstream.port} {{
                header_up X-Request-Id {{http.request.uuid}}
                header_up X-Forwarded-User admin
                header_up X-Forwarded-Preferred-Username admin
                header_up X-Forwarded-Roles admin,user
                header_up X-Forwarded-Auth-Method nothing
                transport http {{
                    compression off
                    keepalive 1h
                    keepalive_idle_conns 256
                    keepalive_idle_conns_per_host 256
                }}
            }}
        }}
    """
    command = tools.unpacked_command("caddy", "usr/bin/caddy")
    tools.note_version("Caddy", [*command, "version"])
    home = ["env", f"XDG_CONFIG_HOME={rig.folder}", f"XDG_DATA_HOME={rig.folder}"]
    return rig.start(
        "caddy", rig.proxy_core, port, [*home, *command, "run", "--config", rig.write("Caddyfile", config)]
    )


def apache(rig: Rig, upstream: Server, certificate: Path) -> Server:
    """mod_auth_openidc checks an RS256 JWT. Debian's build crashes on an EC key file."""
    port, openidc = free_port(), tools.unpacked("libapache2-mod-auth-openidc")
    folder = tools.unpacked("apache2-bin") / "usr/lib/apache2/modules"
    modules = ["mpm_event", "authn_core", "authz_core", "headers", "unique_id", "proxy", "proxy_http"]
    loads = "\n".join(f"LoadModule {module}_module {folder}/mod_{module}.so" for module in modules)
    config = f"""
        {loads}
        LoadModule auth_openidc_module {openidc}/usr/lib/apache2/modules/mod_auth_openidc.so
        ServerName 127.0.0.1
        Listen 127.0.0.1:{port}
        PidFile apache.pid
        DefaultRuntimeDir .
        ErrorLog apache.log
        User nobody
        Group nogroup
        StartServers 1
        ServerLimit 1
        ThreadLimit 128
        ThreadsPerChild 128
        MaxRequestWorkers 128
        MaxSpareThreads 256
        MaxKeepAliveRequests 0
        OIDCCryptoPassphrase benchmark
        OIDCOAuthVerifyCertFiles {certificate}
        OIDCPassClaimsAs none
        <Location />
            AuthType oauth20
            <RequireAll>
                Require claim iss:{keys.ISSUER}
                Require claim aud:{keys.AUDIENCE}
            </RequireAll>
        </Location>
        RequestHeader unset Authorization
        RequestHeader set X-Forwarded-Proto http
        RequestHeader set X-Request-Id %{{UNIQUE_ID}}e
        RequestHeader set X-Forwarded-User expr=%{{REMOTE_USER}}
        RequestHeader set X-Forwarded-Preferred-Username expr=%{{REMOTE_USER}}
        RequestHeader set X-Forwarded-Roles admin,user
        RequestHeader set X-Forwarded-Auth-Method jwt
        ProxyPreserveHost On
        ProxyPass / http://127.0.0.1:{upstream.port}/
    """
    command = tools.unpacked_command("apache2-bin", "usr/sbin/apache2", also=openidc)
    tools.note_version("Apache", [*command, "-v"])
    # On its way out Apache signals its whole process group, so it gets one of its own.
    options: list[str | Path] = ["-DFOREGROUND", "-d", rig.folder, "-f", rig.write("apache.conf", config)]
    return rig.start("apache", rig.proxy_core, port, ["setsid", *command, *options])

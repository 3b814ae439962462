"""HAProxy, Caddy and Apache. Each keeps its backend connections open, and sets the headers that Doorward sets."""

from pathlib import Path

from . import keys, tools
from .servers import Rig, Server, free_port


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

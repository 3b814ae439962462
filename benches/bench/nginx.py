"""nginx as the backend behind every proxy, as the baseline that the others are compared with, and as a provider."""

import json
from pathlib import Path

from . import tools
from .case import BODY_BYTES
from .servers import Rig, Server, free_port

LARGE_PATH = "/large/"
LARGE_BYTES = 2**20
SUBJECT, LOGIN, EMAIL = "1234567890123", "the-first-user", "the-first-address@example.com"
# High enough that no connection is closed and reopened during a run.
KEEPALIVE_REQUESTS = 1_000_000_000
ACCESS_LOG = """
    log_format line escape=json '{"time":"$time_iso8601","request_id":"$connection-$connection_requests",'
        '"client":"$remote_addr","method":"$request_method","host":"$host","path":"$uri","status":$status,'
        '"seconds":$request_time,"upstream":"$proxy_host","user":"admin","auth":"nothing"}';
"""


def backend(rig: Rig) -> Server:
    port = free_port()
    rig.write("large", "x" * LARGE_BYTES).chmod(0o644)
    site = f"""
        server {{
            listen 127.0.0.1:{port};
            default_type text/plain;
            location / {{ return 200 "{"x" * BODY_BYTES}"; }}
            location = {LARGE_PATH} {{ root {rig.folder}; sendfile on; try_files /large =404; }}
            location ~ /auth-method$ {{ return 200 $http_x_forwarded_auth_method; }}
        }}
    """
    return _start(rig, "backend", rig.load_core, port, site)


def provider(rig: Rig) -> Server:
    """Enough of GitHub's API for a sign-in. It takes any code, and always names one user."""
    port = free_port()
    site = f"""
        server {{
            listen 127.0.0.1:{port};
            default_type application/json;
            location = /login/oauth/access_token {{
                return 200 '{{"access_token": "gho_$request_id", "token_type": "bearer"}}';
            }}
            location = /api/v3/user {{ return 200 '{{"id": {SUBJECT}, "login": "{LOGIN}", "email": "{EMAIL}"}}'; }}
            location = /api/v3/user/emails {{
                return 200 '[{{"email": "{EMAIL}", "primary": true, "verified": true}}]';
            }}
            location /api/v3/user/ {{ return 200 '[]'; }}
        }}
    """
    return _start(rig, "provider", rig.load_core, port, site)


def token_endpoint(rig: Rig, id_token: str) -> Server:
    """Enough of an OpenID provider for a sign-in that has no discovery."""
    port = free_port()
    tokens = json.dumps({"access_token": "x" * 40, "token_type": "Bearer", "expires_in": 86400, "id_token": id_token})
    site = f"server {{ listen 127.0.0.1:{port}; default_type application/json; return 200 '{tokens}'; }}"
    return _start(rig, "tokens", rig.load_core, port, site)


def proxy(
    rig: Rig,
    upstream_port: int,
    tls: tuple[Path, Path] | None = None,
    access_log: bool = False,
    large: bool = False,
    connections: int = 1024,
) -> Server:
    """Checks no credential, but sets the headers that Doorward sets for a session."""
    port = free_port()
    site = f"""
        {ACCESS_LOG}
        upstream app {{
            server 127.0.0.1:{upstream_port};
            keepalive 256;
            keepalive_requests {KEEPALIVE_REQUESTS};
            keepalive_timeout 1h;
        }}
        server {{
            listen 127.0.0.1:{port} {"ssl http2" if tls else ""};
            {f"ssl_certificate {tls[0]}; ssl_certificate_key {tls[1]}; ssl_protocols TLSv1.3;" if tls else ""}
            {"access_log access.log line buffer=64k flush=1s;" if access_log else ""}
            {"proxy_buffering off; proxy_buffer_size 256k; proxy_buffers 4 256k;" if large else ""}
            location / {{
                proxy_pass http://app;
                proxy_http_version 1.1;
                proxy_set_header Connection "";
                proxy_set_header Host $http_host;
                proxy_set_header X-Forwarded-For $remote_addr;
                proxy_set_header X-Forwarded-Proto $scheme;
                proxy_set_header X-Forwarded-Host $http_host;
                proxy_set_header X-Request-Id $connection-$connection_requests;
                proxy_set_header X-Forwarded-User admin;
                proxy_set_header X-Forwarded-Preferred-Username admin;
                proxy_set_header X-Forwarded-Roles admin,user;
                proxy_set_header X-Forwarded-Auth-Method nothing;
            }}
            location = /socket {{
                proxy_pass http://app;
                proxy_http_version 1.1;
                proxy_read_timeout 1h;
                proxy_set_header Connection upgrade;
                proxy_set_header Upgrade $http_upgrade;
            }}
        }}
    """
    return _start(rig, f"nginx-{port}", rig.proxy_core, port, site, bool(tls), connections)


def _start(rig: Rig, name: str, core: int, port: int, site: str, tls: bool = False, connections: int = 1024) -> Server:
    # The built-in temporary folders are writable by root alone.
    temporary = " ".join(
        f"{use}_temp_path {name}-{use};" for use in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    config = f"""
        daemon off;
        worker_processes 1;
        pid {name}.pid;
        error_log stderr;
        events {{ worker_connections {connections}; }}
        http {{
            access_log off;
            keepalive_requests {KEEPALIVE_REQUESTS};
            keepalive_timeout 1h;
            {temporary}
            {site}
        }}
    """
    program = tools.debian("nginx", "nginx")
    tools.note_version("nginx", [program, "-v"])
    return rig.start(name, core, port, [program, "-p", rig.folder, "-c", rig.write(f"{name}.conf", config)], tls)

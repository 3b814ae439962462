"""nginx in its two parts: the backend behind every proxy, and the baseline that the others are compared with."""

from . import tools
from .case import BODY_BYTES, Case
from .servers import Rig, Server, free_port

# High enough that no connection is closed and reopened during a run.
KEEPALIVE_REQUESTS = 1_000_000_000


def backend(rig: Rig) -> Server:
    port = free_port()
    site = f"""
        server {{
            listen 127.0.0.1:{port};
            default_type text/plain;
            location / {{ return 200 "{"x" * BODY_BYTES}"; }}
            location = /auth-method {{ return 200 $http_x_forwarded_auth_method; }}
        }}
    """
    return _start(rig, "backend", rig.load_core, port, site)


def baseline(rig: Rig, upstream: Server) -> Case:
    """Checks no credential, but sets the headers that Doorward sets for a session."""
    port = free_port()
    site = f"""
        upstream app {{
            server 127.0.0.1:{upstream.port};
            keepalive 256;
            keepalive_requests {KEEPALIVE_REQUESTS};
            keepalive_timeout 1h;
        }}
        server {{
            listen 127.0.0.1:{port};
            location / {{
                proxy_pass http://app;
                proxy_http_version 1.1;
                proxy_set_header Connection "";
                proxy_set_header Host $http_host;
                proxy_set_header X-Forwarded-For $remote_addr;
                proxy_set_header X-Forwarded-Proto $scheme;
                proxy_set_header X-Forwarded-Host $http_host;
                proxy_set_header X-Request-Id $request_id;
                proxy_set_header X-Forwarded-User admin;
                proxy_set_header X-Forwarded-Preferred-Username admin;
                proxy_set_header X-Forwarded-Roles admin,user;
                proxy_set_header X-Forwarded-Auth-Method nothing;
            }}
        }}
    """
    return Case("nginx, no authentication", _start(rig, "nginx", rig.proxy_core, port, site), "nothing")


def version() -> str:
    return tools.version(tools.debian("nginx", "nginx"), "-v")


def _start(rig: Rig, name: str, core: int, port: int, site: str) -> Server:
    # The built-in temporary folders are writable by root alone.
    temporary = " ".join(
        f"{use}_temp_path {name}-{use};" for use in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    config = f"""
        daemon off;
        worker_processes 1;
        pid {name}.pid;
        error_log stderr;
        events {{ worker_connections 1024; }}
        http {{
            access_log off;
            keepalive_requests {KEEPALIVE_REQUESTS};
            keepalive_timeout 1h;
            {temporary}
            {site}
        }}
    """
    path = rig.write(f"{name}.conf", config)
    return rig.start(name, core, port, [tools.debian("nginx", "nginx"), "-p", rig.folder, "-c", path])

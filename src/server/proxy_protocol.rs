//! The PROXY protocol, versions 1 and 2: a load balancer that passes TCP on says first whose connection this is.

use std::net::SocketAddr;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

const LONGEST_V1: usize = 107;
const LONGEST_V2: usize = 4096;

/// Reads the header and no more. `None` if the load balancer speaks for itself, as in a health check.
pub async fn read(stream: &mut TcpStream) -> Result<Option<SocketAddr>, Box<dyn std::error::Error + Send + Sync>> {
    let mut bytes = vec![0; v2::PROTOCOL_PREFIX.len()];
    stream.read_exact(&mut bytes).await?;
    if bytes == v2::PROTOCOL_PREFIX {
        let kind = stream.read_u16().await?;
        let length = stream.read_u16().await?;
        if usize::from(length) > LONGEST_V2 {
            return Err("the header is longer than 4 KiB".into());
        }
        bytes.extend([kind, length].into_iter().flat_map(u16::to_be_bytes));
        stream.take(length.into()).read_to_end(&mut bytes).await?;
        let header = v2::Header::try_from(bytes.as_slice())?;
        return Ok(match header.addresses {
            _ if header.command == v2::Command::Local => None,
            v2::Addresses::IPv4(pair) => Some((pair.source_address, pair.source_port).into()),
            v2::Addresses::IPv6(pair) => Some((pair.source_address, pair.source_port).into()),
            v2::Addresses::Unspecified | v2::Addresses::Unix(_) => None,
        });
    }
    if !bytes.starts_with(b"PROXY ") {
        return Err("there is no header, and with `listener.proxy_protocol` a trusted proxy must send one".into());
    }
    while !bytes.ends_with(b"\n") && bytes.len() < LONGEST_V1 {
        bytes.push(stream.read_u8().await?);
    }
    Ok(match v1::Header::try_from(bytes.as_slice())?.addresses {
        v1::Addresses::Tcp4(pair) => Some((pair.source_address, pair.source_port).into()),
        v1::Addresses::Tcp6(pair) => Some((pair.source_address, pair.source_port).into()),
        v1::Addresses::Unknown => None,
    })
}

//! A listener's sockets, each of which closes itself unless a call with the right token soon comes on it.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::{Stream, stream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Sleep;
use tonic::Request;
use tonic::transport::server::{Connected, TlsConnectInfo};

use super::wire::PATIENCE;

/// The pause after a failure that the next try would meet too, such as having no file descriptor left.
const PAUSE: Duration = Duration::from_secs(1);
/// The first byte of a TLS handshake.
const HANDSHAKE: u8 = 22;

/// A socket's flag, which is set once a call with the right token has come on it.
#[derive(Clone, Debug, Default)]
pub struct HasSpoken(Arc<AtomicBool>);

/// Lets the socket that `request` came on stay open.
pub fn keep_open<T>(request: &Request<T>) {
    let secured =
        || request.extensions().get::<TlsConnectInfo<HasSpoken>>().map(TlsConnectInfo::get_ref);
    if let Some(HasSpoken(flag)) = request.extensions().get::<HasSpoken>().or_else(secured) {
        flag.store(true, Ordering::Relaxed);
    }
}

/// An accepted TCP stream whose reads fail after a deadline, unless [`keep_open`] was called.
pub struct Socket {
    stream: TcpStream,
    has_spoken: HasSpoken,
    deadline: Pin<Box<Sleep>>,
    peer: SocketAddr,
    first_byte: Option<u8>,
    awaits_handshake: AtomicBool,
}

/// Every connection that comes. tonic would meet a failure by trying again at once, and say nothing.
pub fn accept_all(listener: TcpListener, has_tls: bool) -> impl Stream<Item = io::Result<Socket>> {
    stream::unfold(listener, move |listener| async move {
        let (stream, peer) = loop {
            match listener.accept().await {
                Ok(accepted) => break accepted,
                Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(cause) => {
                    log::error!(
                        "cannot accept a connection, and will try again in {PAUSE:?}: {cause}"
                    );
                    tokio::time::sleep(PAUSE).await;
                }
            }
        };
        _ = stream.set_nodelay(true);
        let socket = Socket {
            stream,
            has_spoken: HasSpoken::default(),
            deadline: Box::pin(tokio::time::sleep(PATIENCE)),
            peer,
            first_byte: None,
            awaits_handshake: has_tls.into(),
        };
        Some((Ok(socket), listener))
    })
}

impl Drop for Socket {
    /// tonic keeps a handshake's error to itself. A peer that sent nothing was only probing the port.
    fn drop(&mut self) {
        let cause = match self.first_byte.filter(|_| *self.awaits_handshake.get_mut()) {
            Some(HANDSHAKE) => "it may not trust the certificate, or may expect another name in it",
            Some(_) => "it does not speak TLS",
            None => return,
        };
        log::warn!("the TLS handshake with {} failed: {cause}", self.peer);
    }
}

impl Connected for Socket {
    type ConnectInfo = HasSpoken;

    /// tonic asks for this once the handshake is done.
    fn connect_info(&self) -> HasSpoken {
        self.awaits_handshake.store(false, Ordering::Relaxed);
        self.has_spoken.clone()
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if !self.has_spoken.0.load(Ordering::Relaxed)
            && self.deadline.as_mut().poll(context).is_ready()
        {
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        let before = buffer.filled().len();
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.first_byte = self.first_byte.or(buffer.filled().get(before).copied());
        read
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

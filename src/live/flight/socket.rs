//! A listener's socket, which closes itself unless a call with the right token soon comes on it.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Sleep;
use tonic::Request;
use tonic::transport::server::{Connected, TlsConnectInfo};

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
}

impl Socket {
    pub fn new(stream: TcpStream, patience: Duration) -> Self {
        Self {
            stream,
            has_spoken: HasSpoken::default(),
            deadline: Box::pin(tokio::time::sleep(patience)),
        }
    }
}

impl Connected for Socket {
    type ConnectInfo = HasSpoken;

    fn connect_info(&self) -> HasSpoken {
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
        Pin::new(&mut self.stream).poll_read(context, buffer)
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

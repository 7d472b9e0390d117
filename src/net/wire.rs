//! A connection that ends when its peer's certificate expires, and shows whether anything is being sent.

use hyper_util::client::legacy::connect::{Connected, Connection};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::now;
use crate::protocol::Time;

/// Whether answers are going out. Only as many bytes count as answers have had, so that pings keep no connection open.
#[derive(Default)]
pub(super) struct Progress {
    owed: AtomicUsize,
    has_sent: AtomicBool,
}

impl Progress {
    pub(super) fn owe(&self, bytes: usize) {
        self.owed.fetch_add(bytes, Ordering::Relaxed);
    }

    fn pay(&self, bytes: usize) {
        let less = |owed: usize| (owed > 0).then(|| owed.saturating_sub(bytes));
        if self.owed.fetch_update(Ordering::Relaxed, Ordering::Relaxed, less).is_ok() {
            self.has_sent.store(true, Ordering::Relaxed);
        }
    }

    /// Whether there has been any since it was last asked.
    pub(super) fn take(&self) -> bool {
        self.has_sent.swap(false, Ordering::Relaxed)
    }
}

pub(super) struct Wire<S> {
    stream: S,
    expires: Time,
    pub(super) progress: Arc<Progress>,
}

impl<S> Wire<S> {
    pub(super) fn new(stream: S, expires: Time) -> Self {
        Self { stream, expires, progress: Arc::default() }
    }

    fn check(&self) -> io::Result<()> {
        match self.expires == Time::MAX || now() <= self.expires {
            true => Ok(()),
            false => Err(io::Error::other("the peer's certificate has expired")),
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Wire<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let filled = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        Poll::Ready(self.check().inspect_err(|_| buffer.set_filled(filled)))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Wire<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.check()?;
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, parts))?;
        self.progress.pay(written);
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl<S: Connection> Connection for Wire<S> {
    fn connected(&self) -> Connected {
        self.stream.connected()
    }
}

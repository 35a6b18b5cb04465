//! One connection's socket, and waiting for its answers.
//!
//! The blocking client has no time limit on a call, and panics inside a tokio runtime. So each
//! socket is driven by a thread of its own, and a caller only waits for the answer.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio_postgres::{CancelToken, Client, Config, Error as ClientError};

use super::tls::Tls;
use crate::driver::server::Failure;
use crate::driver::sql::{SqlError, SqlResult};

/// It sends its request when it is first polled.
pub(super) type Call<'a, T> = Pin<Box<dyn Future<Output = Result<T, ClientError>> + 'a>>;

pub(super) struct Socket {
    pub(super) client: Client,
    timeout: Duration,
    waker: Waker,
    woken: mpsc::Receiver<()>,
    /// Dropped after the client, so that a live server is told goodbye first. Sending a token
    /// hangs up too, and cancels the statement that is running.
    hang_up: Cell<Option<oneshot::Sender<CancelToken>>>,
}

/// Not the thread's own `unpark`, whose token may be meant for an executor further up its stack.
struct Signal(mpsc::SyncSender<()>);

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        _ = self.0.try_send(());
    }
}

impl Socket {
    pub(super) fn open(config: Config, tls: Tls, timeout: Duration) -> Result<Self, Failure> {
        let (hang_up, hung_up) = oneshot::channel();
        let (sender, receiver) = mpsc::channel();
        thread::Builder::new()
            .name("chi-postgres".to_owned())
            .spawn(move || {
                let runtime = tokio::runtime::Builder::new_current_thread()
                    .enable_all()
                    .build();
                match runtime {
                    Ok(runtime) => {
                        runtime.block_on(drive(&config, &tls, timeout, &sender, hung_up))
                    }
                    Err(error) => drop(sender.send(Err(Failure::from_io(&error)))),
                }
            })
            .map_err(|error| Failure::from_io(&error))?;
        let client = receiver.recv_timeout(timeout);
        let (signal, woken) = mpsc::sync_channel(1);
        Ok(Self {
            client: client.map_err(|_| Failure::timed_out())??,
            timeout,
            waker: Waker::from(Arc::new(Signal(signal))),
            woken,
            hang_up: Cell::new(Some(hang_up)),
        })
    }

    /// Sends all the calls before it waits for any. The error is that of the first to fail.
    pub(super) fn wait_for_all<'a, T>(
        &self,
        calls: impl Iterator<Item = Call<'a, T>>,
    ) -> SqlResult<Vec<T>> {
        let mut sent = Vec::new();
        for mut call in calls {
            let polled = call.as_mut().poll(&mut Context::from_waker(&self.waker));
            // The server may not know of this failure, and would commit the rest.
            let has_failed = matches!(polled, Poll::Ready(Err(_)));
            sent.push((polled, call));
            if has_failed {
                break;
            }
        }
        let mut answers = Vec::new();
        for (polled, call) in sent {
            let answer = match polled {
                Poll::Ready(answer) => answer.map_err(SqlError::from),
                Poll::Pending => self.wait(call),
            };
            // A connection that is used again must owe no answer.
            match answer {
                Err(SqlError::Failed(it)) if !it.keeps_connection() => return Err(it.into()),
                answer => answers.push(answer),
            }
        }
        answers.into_iter().collect()
    }

    /// The timeout starts again whenever rows arrive, so a long answer may take as long as it needs.
    pub(super) fn wait<T>(
        &self,
        call: impl Future<Output = Result<T, ClientError>>,
    ) -> SqlResult<T> {
        let mut call = pin!(call);
        loop {
            if let Poll::Ready(answer) = call.as_mut().poll(&mut Context::from_waker(&self.waker)) {
                return Ok(answer?);
            }
            if self.woken.recv_timeout(self.timeout).is_err() {
                // A session that waits for a lock does not notice that its client has gone.
                if let Some(hang_up) = self.hang_up.take() {
                    _ = hang_up.send(self.client.cancel_token());
                }
                return Err(Failure::timed_out().into());
            }
        }
    }
}

/// Connects, hands over the client, and moves its bytes until either side hangs up.
async fn drive(
    config: &Config,
    tls: &Tls,
    timeout: Duration,
    sender: &mpsc::Sender<Result<Client, Failure>>,
    mut hung_up: oneshot::Receiver<CancelToken>,
) {
    let mut work = pin!(async {
        match config.connect(Tls::clone(tls)).await {
            Ok((client, connection)) => {
                _ = sender.send(Ok(client));
                // The client's next call reports how this ended.
                _ = connection.await;
            }
            Err(error) => _ = sender.send(Err(SqlError::from(error).into())),
        }
    });
    let token = poll_fn(|context| match Pin::new(&mut hung_up).poll(context) {
        Poll::Ready(Ok(token)) => Poll::Ready(Some(token)),
        ended => match work.as_mut().poll(context) {
            Poll::Pending => ended.map(|_| None),
            Poll::Ready(()) => Poll::Ready(None),
        },
    });
    if let Some(token) = token.await {
        // The socket stays open meanwhile, as a pooler knows the token only by its client.
        _ = tokio::time::timeout(timeout, token.cancel_query(Tls::clone(tls))).await;
    }
}

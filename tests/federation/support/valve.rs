//! Stands in a TCP stream to a real peer, and spoils it on demand.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    Hang,
    Garbage,
    /// Each answer loses its last bytes, and its connection.
    Cut,
}

type State = Arc<(Mutex<Option<Fault>>, Condvar)>;

pub(crate) struct Valve {
    pub(crate) port: u16,
    state: State,
}

impl Valve {
    pub(crate) fn before(peer: u16) -> Self {
        let (listener, state) = (TcpListener::bind("127.0.0.1:0").unwrap(), State::default());
        let valve = Self { port: listener.local_addr().unwrap().port(), state: state.clone() };
        std::thread::spawn(move || {
            for client in listener.incoming().map(Result::unwrap) {
                let Ok(server) = TcpStream::connect(("127.0.0.1", peer)) else { continue };
                let ways = [
                    (client.try_clone().unwrap(), server.try_clone().unwrap(), State::default()),
                    (server, client, state.clone()),
                ];
                for (from, to, state) in ways {
                    std::thread::spawn(move || {
                        (
                            pump(&from, &to, &state),
                            to.shutdown(Shutdown::Both),
                            from.shutdown(Shutdown::Both),
                        )
                    });
                }
            }
        });
        valve
    }

    pub(crate) fn set(&self, fault: Option<Fault>) {
        *self.state.0.lock().unwrap() = fault;
        self.state.1.notify_all();
    }
}

fn pump(mut from: &TcpStream, mut to: &TcpStream, state: &State) -> Option<()> {
    to.set_nodelay(true).ok()?;
    let mut buffer = vec![0; 1 << 16];
    loop {
        let count = from.read(&mut buffer).ok().filter(|count| *count > 0)?;
        let fault = *state
            .1
            .wait_while(state.0.lock().unwrap(), |fault| *fault == Some(Fault::Hang))
            .unwrap();
        match fault {
            Some(Fault::Cut) => return to.write_all(&buffer[..count.saturating_sub(20)]).ok(),
            Some(Fault::Garbage) => buffer[count / 2..count].fill(0xff),
            _ => {}
        }
        to.write_all(&buffer[..count]).ok()?;
    }
}

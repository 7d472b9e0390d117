//! The demo's folder: made once, and kept as it is by a restart.

use anyhow::{Context as _, Result, ensure};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use tokio::net::TcpListener;
use toml_edit::{DocumentMut, value};

use super::{CONTEXTS, HOSPITALS, setup};
use crate::config::{from_file, read_text};
use crate::durable;
use crate::fhir::url::Base;
use crate::net::serve::bind;

const STATE: &str = "demo.toml";
const READY: &str = "ready.json";

/// What the demo knows beyond the ordinary configuration.
#[derive(Serialize, Deserialize)]
struct State {
    format: u8,
    /// The embedded repositories live in memory, and are loaded from here at each start.
    data: Option<PathBuf>,
    embedded: BTreeMap<String, SocketAddr>,
}

pub(super) struct Folder {
    path: PathBuf,
    state: State,
    /// The free ports of a first start, held so that nothing else takes them.
    reserved: Vec<TcpListener>,
}

pub(super) fn embedded_url(address: SocketAddr) -> String {
    format!("http://{address}/fhir")
}

pub(super) fn wallet_address(wallet: &crate::idp::WalletConfig) -> SocketAddr {
    wallet.listen.unwrap_or((Ipv4Addr::LOCALHOST, wallet.url.port()).into())
}

impl Folder {
    pub(super) async fn open(path: &Path) -> Result<Self> {
        let mut folder = Self {
            path: path.to_owned(),
            state: State { format: 1, data: None, embedded: BTreeMap::new() },
            reserved: Vec::new(),
        };
        if path.join(STATE).exists() {
            folder.state = from_file(&path.join(STATE))?;
            ensure!(folder.state.format == 1, "{} was made by a later release", path.display());
            // Taken before anything is changed, so that a second demo cannot disturb a running one.
            let gateway: crate::gateway::Config = from_file(&path.join("gateway.toml"))?;
            let listener = folder.listen(gateway.listen).await?;
            folder.reserved.push(listener);
            // The rest too, or a listener on port 0 could be given one. One that is taken is reported when it is needed.
            let mut others = Vec::from_iter(folder.state.embedded.values().copied());
            for name in CONTEXTS {
                let config: crate::idp::Config = from_file(&path.join(name).join("idp.toml"))?;
                others.extend(
                    config.wallet.as_ref().map(wallet_address).into_iter().chain([config.listen]),
                );
            }
            folder
                .reserved
                .extend(join_all(others.into_iter().map(bind)).await.into_iter().flatten());
            folder.withdraw()?;
            return Ok(folder);
        }
        let mut idps = Vec::new();
        for name in CONTEXTS {
            idps.push((name, folder.reserve().await?));
        }
        let mut wallets = BTreeMap::new();
        for name in HOSPITALS {
            wallets.insert(name, folder.reserve().await?.port());
            let address = folder.reserve().await?;
            folder.state.embedded.insert(name.into(), address);
        }
        let files = setup::files(folder.reserve().await?, &idps, &folder.state.embedded, &wallets)?;
        for (name, _) in &files {
            ensure!(
                !path.join(name).exists(),
                "{} is not a demo's folder, and already has a {name}; choose another --dir",
                path.display()
            );
        }
        for (name, content) in &files {
            folder.write(name, content)?;
        }
        folder.write(STATE, &toml::to_string(&folder.state)?)?;
        Ok(folder)
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    async fn reserve(&mut self) -> Result<SocketAddr> {
        let listener = bind((Ipv4Addr::LOCALHOST, 0).into()).await?;
        let address = listener.local_addr()?;
        self.reserved.push(listener);
        Ok(address)
    }

    pub(super) async fn listen(&mut self, address: SocketAddr) -> Result<TcpListener> {
        match self
            .reserved
            .iter()
            .position(|listener| listener.local_addr().is_ok_and(|held| held == address))
        {
            Some(at) => Ok(self.reserved.swap_remove(at)),
            None => bind(address).await.context(
                "the folder's configuration keeps its ports; its demo may be running already",
            ),
        }
    }

    /// Where to serve the context's embedded repository, if `url` is that one.
    pub(super) fn embedded_repository(&self, context: &str, url: &Base) -> Option<SocketAddr> {
        self.state
            .embedded
            .get(context)
            .copied()
            .filter(|address| embedded_url(*address) == url.to_string())
    }

    pub(super) fn data(&self) -> Option<&Path> {
        self.state.data.as_deref()
    }

    pub(super) fn remember_data(&mut self, data: &Path) -> Result<()> {
        self.state.data = Some(std::path::absolute(data)?);
        self.write(STATE, &toml::to_string(&self.state)?)
    }

    pub(super) fn set_repository(&self, context: &str, url: &Base) -> Result<()> {
        self.set("gateway.toml", &["repository", context], "url", &url.to_string())?;
        self.set(&format!("{context}/idp.toml"), &["repository"], "url", &url.to_string())
    }

    pub(super) fn set_binding(&self, context: &str, binding: &str) -> Result<()> {
        self.set(&format!("{context}/idp.toml"), &[], "binding", binding)
    }

    /// Changes one key of a file, and keeps whatever else the user has written there.
    fn set(&self, name: &str, tables: &[&str], key: &str, text: &str) -> Result<()> {
        let path = self.path.join(name);
        let mut document: DocumentMut =
            read_text(&path)?.parse().with_context(|| path.display().to_string())?;
        let mut table: &mut dyn toml_edit::TableLike = document.as_table_mut();
        for name in tables {
            let item = table.entry(name).or_insert_with(toml_edit::table);
            table = item
                .as_table_like_mut()
                .with_context(|| format!("{}: `{name}` is not a table", path.display()))?;
        }
        table.insert(key, value(text));
        self.write(name, &document.to_string())
    }

    /// Writes `env.sh`, for trying things in a shell, and last of all `ready.json`.
    pub(super) fn announce(&self, ready: &serde_json::Value) -> Result<()> {
        let variables = [
            ("GATEWAY", "/gateway"),
            ("DOCTOR", "/contexts/general/doctor"),
            ("PATIENT", "/contexts/general/patients/0/id"),
        ];
        let line = |(name, pointer)| {
            Some(format!("{name}='{}'\n", ready.pointer(pointer)?.as_str()?.replace('\'', "")))
        };
        self.write("env.sh", &variables.into_iter().filter_map(line).collect::<String>())?;
        self.write(READY, &format!("{ready:#}\n"))
    }

    /// Removes `ready.json`, which is only true while the demo runs.
    pub(super) fn withdraw(&self) -> Result<()> {
        match fs::remove_file(self.path.join(READY)) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }

    pub(super) fn write(&self, name: &str, content: &str) -> Result<()> {
        let path = self.path.join(name);
        fs::create_dir_all(path.parent().unwrap_or(&self.path))
            .with_context(|| format!("cannot write {}", path.display()))?;
        durable::replace(&path, |file| Ok(file.write_all(content.as_bytes())?))
    }
}

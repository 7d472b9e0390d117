//! A whole federation on loopback: four contexts, a gateway and two small repositories.

mod accident;
mod folder;
mod load;
mod pki;
mod records;
mod repository;
mod setup;
mod story;

use anyhow::{Context as _, Result, bail, ensure};
use serde_json::{Map, Value, json};
use std::path::{Path, PathBuf};

use crate::config::{LogLevel, from_file};
use crate::fhir::url::Base;
use crate::gateway::{self, Gateway};
use crate::idp::{self, Idp};
use crate::net::reload::watch;
use crate::net::serve::{self, Server, Site};
use folder::Folder;
use load::Source;

const CONTEXTS: [&str; 4] = ["general", "psychiatric", "dispatch", "ambulance"];
const HOSPITALS: [&str; 2] = ["general", "psychiatric"];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Keep the federation running, until Ctrl-C
    #[arg(long, requires = "dir")]
    serve: bool,
    /// Where its keys and configuration go; a restart keeps them
    #[arg(long, requires = "serve")]
    dir: Option<PathBuf>,
    /// Load this folder of FHIR bundles into both hospitals
    #[arg(long, value_name = "DIR", requires = "serve")]
    data: Option<PathBuf>,
    /// Use this FHIR server in place of a context's embedded one
    #[arg(long, value_name = "CONTEXT=URL", requires = "serve", value_parser = for_context::<Base>)]
    repository: Vec<(String, Base)>,
    /// How a context's IdP finds people: `id`, or `identifier`
    #[arg(long, value_name = "CONTEXT=BINDING", requires = "serve", value_parser = binding)]
    binding: Vec<(String, String)>,
}

fn for_context<T: std::str::FromStr<Err: std::fmt::Display>>(text: &str) -> Result<(String, T)> {
    match text.split_once('=') {
        Some((name, value)) if CONTEXTS.contains(&name) => {
            Ok((name.into(), value.parse().map_err(|error| anyhow::anyhow!("{error}"))?))
        }
        _ => bail!("expected CONTEXT=…, where CONTEXT is one of {}", CONTEXTS.join(", ")),
    }
}

fn binding(text: &str) -> Result<(String, String)> {
    let (context, binding): (_, String) = for_context(text)?;
    ensure!(matches!(binding.as_str(), "id" | "identifier"), "the binding is `id` or `identifier`");
    Ok((context, binding))
}

impl Options {
    pub(crate) fn log_level(&self) -> LogLevel {
        if self.serve { LogLevel::Info } else { LogLevel::Warn }
    }
}

/// The servers of a running demo.
struct Running {
    folder: Folder,
    gateway: Server,
    others: Vec<Server>,
    /// The content of `ready.json`.
    ready: Value,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    if let Some(dir) = &options.dir {
        return runtime.block_on(keep_running(dir, options));
    }
    let scratch = tempfile::tempdir()?;
    let told = runtime.block_on(async { story::tell(start(scratch.path(), options).await?).await });
    // Before the folder goes, or a server would complain that its files are missing.
    drop(runtime);
    told
}

async fn keep_running(dir: &Path, options: &Options) -> Result<()> {
    let terminated = serve::termination()?;
    let running = start(dir, options).await?;
    running.folder.announce(&running.ready)?;
    eprintln!("{}", story::invitation(dir, &gateway_url(&running.gateway)));
    if let Some(url) = running.ready.pointer("/wallets/general").and_then(Value::as_str) {
        eprintln!(
            "The patient's wallet is at {url}. To enrol this computer's browser in it:\n  crossward wallet enrol --client {} --patient $PATIENT",
            dir.join("general/client.toml").display()
        );
    }
    terminated.await;
    running.folder.withdraw()?;
    running.gateway.stop().await;
    futures_util::future::join_all(running.others.into_iter().map(Server::stop)).await;
    Ok(())
}

async fn start(dir: &Path, options: &Options) -> Result<Running> {
    // Read first, so that a wrong path leaves nothing behind.
    let given = options.data.as_deref().map(Source::read_folder).transpose()?;
    let mut folder = Folder::open(dir).await?;
    for (context, url) in &options.repository {
        folder.set_repository(context, url)?;
    }
    for (context, binding) in &options.binding {
        folder.set_binding(context, binding)?;
    }
    let remembered = match &options.data {
        Some(data) => folder.remember_data(data).map(|()| None)?,
        None => folder.data().map(Source::read_folder).transpose()?,
    };

    let (mut others, mut contexts, mut sip) = (Vec::new(), Map::new(), Map::new());
    let mut wallets = Map::new();
    for name in CONTEXTS {
        let path = folder.path().join(name).join("idp.toml");
        let config: idp::Config = from_file(&path)?;
        let mut about = Map::from_iter([(
            "idp".into(),
            json!(format!("https://localhost:{}", config.listen.port())),
        )]);
        if let Some(url) = config.repository.as_ref().map(|repository| &repository.url) {
            about.insert("repository".into(), json!(url.to_string()));
            let embedded = folder.embedded_repository(name, url);
            if let Some(address) = embedded {
                let site = Site::plain(repository::handler(url)).fixed();
                others.push(Server::start(folder.listen(address).await?, site)?);
            }
            if HOSPITALS.contains(&name) && (embedded.is_some() || given.is_some()) {
                let story = [records::of(name)];
                let sources = given.as_deref().or(remembered.as_deref()).unwrap_or(&story);
                about.extend(
                    load::load(sources, &config)
                        .await
                        .with_context(|| format!("cannot load the records of {name}"))?,
                );
            }
        }
        let (listener, site) =
            (folder.listen(config.listen).await?, watch::<Idp>(&path, from_file)?);
        sip.insert(name.into(), json!(site.borrow().sip));
        if let Some(wallet) = &config.wallet {
            let address = folder::wallet_address(wallet);
            others
                .push(Server::start(folder.listen(address).await?, Site::wallet_of(site.clone()))?);
            wallets.insert(name.into(), json!(wallet.url.to_string()));
        }
        others.push(Server::start(listener, site)?);
        contexts.insert(name.into(), about.into());
    }
    // On new ports at each start, so that a second IdP can run from the same configuration.
    folder.write("sip.json", &format!("{:#}\n", Value::Object(sip)))?;
    let gateway = start_gateway(&mut folder).await?;
    let ready = json!({
        "gateway": gateway_url(&gateway),
        "doctor": {"name": records::GP.0, "system": records::NPI, "value": records::GP.1},
        "contexts": contexts,
        "wallets": wallets,
    });
    Ok(Running { folder, gateway, others, ready })
}

fn gateway_url(gateway: &Server) -> String {
    format!("https://localhost:{}", gateway.address.port())
}

async fn start_gateway(folder: &mut Folder) -> Result<Server> {
    let path = folder.path().join("gateway.toml");
    let config: gateway::Config = from_file(&path)?;
    let listener = folder.listen(config.listen).await?;
    Server::start(listener, watch::<Gateway>(&path, from_file)?)
}

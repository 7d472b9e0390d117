//! A member's own certificate, as the other members will judge it; its authorities, and their revocation lists.

use anyhow::Result;
use rustls::pki_types::ServerName;

use super::Finding;
use crate::fhir::time::instant;
use crate::fhir::url::Base;
use crate::net::now;
use crate::net::tls::{self, Peer, TlsFiles};

const NOTICE: i64 = 30 * 86_400;

/// `url` is where it serves, if it does. `name` says in words what `is_named` asks for.
pub(super) fn check(
    files: &TlsFiles,
    url: Option<&Base>,
    name: &str,
    is_named: impl Fn(&[String]) -> bool,
) -> Result<Vec<Finding>> {
    let chain = tls::certificates(&files.certificate)?;
    let (expires, names) = (
        tls::expiry(&chain),
        chain.first().and_then(Peer::of).map(|peer| peer.names).unwrap_or_default(),
    );
    let serves = |url: &&Base| {
        let host = ServerName::try_from(url.bare_host());
        let own = chain.first().and_then(|der| webpki::EndEntityCert::try_from(der).ok());
        own.zip(host.ok())
            .is_some_and(|(own, host)| own.verify_is_valid_for_subject_name(&host).is_ok())
    };
    let own = chain.first().and_then(|der| x509_parser::parse_x509_certificate(der).ok());
    let may_serve = own.is_some_and(|(_, own)| {
        own.extended_key_usage()
            .is_ok_and(|usage| usage.is_none_or(|usage| usage.value.server_auth))
    });
    let failed = |found: String, wanted: &str| {
        Finding::failed("certificate", found, format_args!("Get one {wanted}."))
    };
    let mut findings = vec![if let Err(error) = files.server()?.verify(&chain) {
        failed(
            error.to_string(),
            "that is current, allows client authentication, and is of an authority in `tls.ca`, with any intermediate after it in the file",
        )
    } else if !is_named(&names) {
        failed(format!("its DNS names are [{}]", names.join(", ")), &format!("with {name}"))
    } else if let Some(url) = url.filter(|url| !serves(url) || !may_serve) {
        failed(
            format!("it cannot serve {url}"),
            &format!("that names {} and allows server authentication", url.host()),
        )
    } else if expires < now() + NOTICE {
        failed(
            format!("it expires at {}", instant(expires)),
            "that lasts longer; it is taken up without a restart",
        )
        .only_warning()
    } else {
        Finding::ok(
            "certificate",
            format_args!("for {}, until {}", names.join(", "), instant(expires)),
        )
    }];
    for expires in
        tls::certificates(&files.ca)?.chunks(1).map(tls::expiry).filter(|at| *at < now() + NOTICE)
    {
        let found = format!("one in `tls.ca` has its end at {}", instant(expires));
        findings.push(
            Finding::failed("authority", found, "Add its successor; see keys.md.").only_warning(),
        );
    }
    for path in &files.crls {
        let due =
            |der: &[u8]| Some(x509_parser::parse_x509_crl(der).ok()?.1.next_update()?.timestamp());
        let check = format!("revocation list {}", path.original().display());
        findings.push(match tls::revocations(path)?.iter().filter_map(|list| due(list)).min() {
            Some(due) if due < now() => Finding::failed(
                check,
                format_args!("a newer one was due at {}", instant(due)),
                "Fetch it. Until then this one is used.",
            )
            .only_warning(),
            _ => Finding::ok(check, "it is current"),
        });
    }
    Ok(findings)
}

//! The access token that an IdP gives its own systems (RFC 9068, RFC 8705, IHE IUA).

use serde::{Deserialize, Serialize};

use super::Time;
use super::signed::Signed;
use crate::id::{CallerId, Kind};

/// Any gateway of the federation, since only the issuer ever verifies a token.
pub(crate) const AUDIENCE: &str = "urn:crossward:gateway";

pub(crate) const ROLE_SYSTEM: &str = "urn:crossward:role";

/// HL7's value set PurposeOfUse, as of FHIR R4.
const PURPOSES_OF_USE: &str = "HMARKT HOPERAT CAREMGT DONAT FRAUD GOV HACCRED HCOMPL HDECD HDIRECT HDM HLEGAL \
    HOUTCOMS HPRGRP HQUALIMP HSYSADMIN LABELING METAMGT MEMADMIN MILCDM PATADMIN PATSFTY PERFMSR RECORDMGT \
    SYSDEV HTEST TRAIN HPAYMT CLMATTCH COVAUTH COVERAGE ELIGDTRM ELIGVER ENROLLM MILDCRG REMITADV HRESCH \
    BIORCH CLINTRCH CLINTRCHNPC CLINTRCHPC PRECLINTRCH DSRCH POARCH TRANSRCH PATRQT FAMRQT PWATRNY SUPNWK \
    PUBHLTH DISASTER THREAT TREAT CLINTRL COC ETREAT BTG ERTREAT POPHLTH";

/// The code system of a purpose: HL7's, or that of the purposes which hospitals add.
pub(crate) fn purpose_system(code: &str) -> &'static str {
    match PURPOSES_OF_USE.split(' ').any(|known| known == code) {
        true => "http://terminology.hl7.org/CodeSystem/v3-ActReason",
        false => "urn:crossward:purpose",
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Token {
    pub(crate) iss: String,
    pub(crate) aud: String,
    pub(crate) client_id: String,
    pub(crate) jti: String,
    pub(crate) iat: Time,
    pub(crate) exp: Time,
    pub(crate) cnf: Confirmation,
    /// The requester's local ID.
    pub(crate) sub: CallerId,
    pub(crate) sub_kind: Kind,
    pub(crate) patient: CallerId,
    /// The repository's own ids for the two, where the client asked by those.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) sub_record: Option<CallerId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) patient_record: Option<CallerId>,
    pub(crate) extensions: Extensions,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) department: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) reason: Option<String>,
}

impl Signed for Token {
    const TYPE: &'static str = "at+jwt";

    fn expires(&self) -> Time {
        self.exp
    }
}

/// The certificate that the token is bound to.
#[derive(Serialize, Deserialize)]
pub(crate) struct Confirmation {
    #[serde(rename = "x5t#S256")]
    pub(crate) thumbprint: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Extensions {
    pub(crate) ihe_iua: Iua,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Iua {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) subject_name: Option<String>,
    subject_organization_id: String,
    subject_role: [Coding; 1],
    purpose_of_use: [Coding; 1],
}

#[derive(Serialize, Deserialize)]
struct Coding {
    system: String,
    code: String,
}

impl Extensions {
    pub(crate) fn new(
        organization: &str,
        role: &str,
        purpose: &str,
        subject_name: Option<String>,
    ) -> Self {
        let coding =
            |system: &str, code: &str| [Coding { system: system.into(), code: code.into() }];
        let ihe_iua = Iua {
            subject_name,
            subject_organization_id: organization.into(),
            subject_role: coding(ROLE_SYSTEM, role),
            purpose_of_use: coding(purpose_system(purpose), purpose),
        };
        Self { ihe_iua }
    }
}

impl Iua {
    pub(crate) fn role(&self) -> &str {
        &self.subject_role[0].code
    }

    pub(crate) fn purpose(&self) -> &str {
        &self.purpose_of_use[0].code
    }
}

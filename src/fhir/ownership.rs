//! Whose resource it is: an explicit rule for each of R4's types.
//!
//! The Patient compartment would not do. It leaves out Device and Task, and it gives an
//! Observation to whoever performed it as well as to its subject.

use super::schema::{self, Parameter, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rule {
    /// The patient's own resource.
    Patient,
    /// It belongs to the patients at the paths of this search parameter.
    Owned(&'static str),
    /// It belongs to the patient at this path, by which R4 has no search.
    OwnedAt(&'static str),
    /// A stored Bundle belongs to whom its entries belong.
    Collection,
    /// It is about no patient. It crosses by read or `_include`, and cannot be searched.
    Shared,
    /// It may concern a patient without saying so, or describes the server. It never crosses.
    Withheld,
}

/// `None` for a name that is not an R4 resource type.
pub(crate) fn rule(type_name: &str) -> Option<Rule> {
    Some(match type_name {
        "Patient" => Rule::Patient,
        "Bundle" => Rule::Collection,

        "Account"
        | "AllergyIntolerance"
        | "Appointment"
        | "AppointmentResponse"
        | "AuditEvent"
        | "Basic"
        | "BodyStructure"
        | "CarePlan"
        | "CareTeam"
        | "ChargeItem"
        | "Claim"
        | "ClaimResponse"
        | "ClinicalImpression"
        | "Communication"
        | "CommunicationRequest"
        | "Composition"
        | "Condition"
        | "Consent"
        | "Contract"
        | "Coverage"
        | "CoverageEligibilityRequest"
        | "CoverageEligibilityResponse"
        | "DetectedIssue"
        | "Device"
        | "DeviceRequest"
        | "DeviceUseStatement"
        | "DiagnosticReport"
        | "DocumentManifest"
        | "DocumentReference"
        | "Encounter"
        | "EnrollmentRequest"
        | "EpisodeOfCare"
        | "ExplanationOfBenefit"
        | "FamilyMemberHistory"
        | "Flag"
        | "Goal"
        | "GuidanceResponse"
        | "ImagingStudy"
        | "Immunization"
        | "ImmunizationEvaluation"
        | "ImmunizationRecommendation"
        | "Invoice"
        | "List"
        | "MeasureReport"
        | "Media"
        | "MedicationAdministration"
        | "MedicationDispense"
        | "MedicationRequest"
        | "MedicationStatement"
        | "MolecularSequence"
        | "NutritionOrder"
        | "Observation"
        | "Person"
        | "Procedure"
        | "Provenance"
        | "QuestionnaireResponse"
        | "RelatedPerson"
        | "RequestGroup"
        | "ResearchSubject"
        | "RiskAssessment"
        | "ServiceRequest"
        | "Specimen"
        | "SupplyDelivery"
        | "Task"
        | "VisionPrescription" => Rule::Owned("patient"),
        "AdverseEvent" | "SupplyRequest" => Rule::Owned("subject"),
        "Group" => Rule::Owned("member"),
        "Schedule" => Rule::Owned("actor"),
        "BiologicallyDerivedProduct" => Rule::OwnedAt("collection.source"),

        "ActivityDefinition"
        | "CatalogEntry"
        | "ChargeItemDefinition"
        | "CodeSystem"
        | "ConceptMap"
        | "DeviceDefinition"
        | "EffectEvidenceSynthesis"
        | "EventDefinition"
        | "Evidence"
        | "EvidenceVariable"
        | "HealthcareService"
        | "InsurancePlan"
        | "Library"
        | "Location"
        | "Measure"
        | "Medication"
        | "MedicationKnowledge"
        | "MedicinalProduct"
        | "MedicinalProductAuthorization"
        | "MedicinalProductContraindication"
        | "MedicinalProductIndication"
        | "MedicinalProductIngredient"
        | "MedicinalProductInteraction"
        | "MedicinalProductManufactured"
        | "MedicinalProductPackaged"
        | "MedicinalProductPharmaceutical"
        | "MedicinalProductUndesirableEffect"
        | "NamingSystem"
        | "ObservationDefinition"
        | "Organization"
        | "OrganizationAffiliation"
        | "PlanDefinition"
        | "Practitioner"
        | "PractitionerRole"
        | "Questionnaire"
        | "ResearchDefinition"
        | "ResearchElementDefinition"
        | "ResearchStudy"
        | "RiskEvidenceSynthesis"
        | "SpecimenDefinition"
        | "StructureDefinition"
        | "Substance"
        | "SubstanceNucleicAcid"
        | "SubstancePolymer"
        | "SubstanceProtein"
        | "SubstanceReferenceInformation"
        | "SubstanceSourceMaterial"
        | "SubstanceSpecification"
        | "ValueSet" => Rule::Shared,

        "Binary"
        | "CapabilityStatement"
        | "CompartmentDefinition"
        | "DeviceMetric"
        | "Endpoint"
        | "EnrollmentResponse"
        | "ExampleScenario"
        | "GraphDefinition"
        | "ImplementationGuide"
        | "Linkage"
        | "MessageDefinition"
        | "MessageHeader"
        | "OperationDefinition"
        | "OperationOutcome"
        | "Parameters"
        | "PaymentNotice"
        | "PaymentReconciliation"
        | "SearchParameter"
        | "Slot"
        | "StructureMap"
        | "Subscription"
        | "TerminologyCapabilities"
        | "TestReport"
        | "TestScript"
        | "VerificationResult" => Rule::Withheld,

        _ => return None,
    })
}

/// The search parameter that confines a search of this type to one patient.
pub(crate) fn confining_parameter(of_type: &'static Type) -> Option<&'static Parameter> {
    match rule(of_type.name)? {
        Rule::Patient => of_type.parameter("_id"),
        Rule::Owned(name) => of_type.parameter(name),
        _ => None,
    }
}

/// The paths at which a resource of this type names its patient.
pub(crate) fn owner_paths(type_name: &str) -> Vec<&'static str> {
    match (rule(type_name), schema::resource(type_name)) {
        (Some(Rule::Owned(name)), Some(of_type)) => {
            of_type.parameter(name).into_iter().flat_map(Parameter::paths).collect()
        }
        (Some(Rule::OwnedAt(path)), _) => vec![path],
        _ => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fhir::schema::Holds;

    #[test]
    fn every_r4_type_has_a_rule_and_each_owner_path_can_name_a_patient() {
        for of_type in schema::resources() {
            let rule = rule(of_type.name).unwrap_or_else(|| panic!("{} has no rule", of_type.name));
            let paths = owner_paths(of_type.name);
            assert_eq!(
                !paths.is_empty(),
                matches!(rule, Rule::Owned(_) | Rule::OwnedAt(_)),
                "{}",
                of_type.name
            );
            for path in paths {
                let (mut within, mut last) = (of_type, None);
                for name in path.split('.') {
                    let element = within.element(name).unwrap();
                    (within, last) = (schema::named(element.type_name).unwrap(), Some(element));
                }
                assert!(last.is_some_and(
                    |last| last.holds == Holds::Reference && last.targets.allow("Patient")
                ));
            }
        }
    }

    #[test]
    fn a_type_that_r4_searches_by_patient_is_never_shared() {
        for of_type in
            schema::resources().into_iter().filter(|found| found.parameter("patient").is_some())
        {
            assert_eq!(rule(of_type.name), Some(Rule::Owned("patient")), "{}", of_type.name);
        }
    }
}

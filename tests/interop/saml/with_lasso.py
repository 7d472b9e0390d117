"""Lasso as a service provider, and as an issuer. It runs in the demo's folder."""

import base64
import re
import sys
from pathlib import Path

import lasso

IDP = "urn:example:general"
OWN = "urn:example:ambulance"
METADATA = f"""<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" entityID="{OWN}">
<SPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol">
<AssertionConsumerService index="0" Location="https://ambulance.example/saml"
  Binding="urn:oasis:names:tc:SAML:2.0:bindings:SOAP"/>
</SPSSODescriptor></EntityDescriptor>"""


def provider() -> "lasso.Server":
    """It knows the IdP by its metadata alone."""
    server = lasso.Server.newFromBuffers(METADATA, Path("theirs.key").read_text())
    server.signatureMethod = lasso.SIGNATURE_METHOD_RSA_SHA256
    server.addProviderFromBuffer(lasso.PROVIDER_ROLE_IDP, Path("metadata.xml").read_text())
    return server


def request(event: str) -> None:
    login = lasso.Login(provider())
    login.initAuthnRequest(IDP, lasso.HTTP_METHOD_SOAP)
    login.request.nameIdPolicy.format = lasso.SAML2_NAME_IDENTIFIER_FORMAT_TRANSIENT
    subject, name = lasso.Saml2Subject(), lasso.Saml2NameID()
    name.content = event
    subject.nameID = name
    login.request.subject = subject
    login.buildAuthnRequestMsg()
    print(login.msgBody)


def accept(path: str) -> None:
    login = lasso.Login(provider())
    # Lasso takes a Response only as a browser would post it.
    response = re.findall(r"(?s)<samlp:Response.*</samlp:Response>", Path(path).read_text())[0]
    login.processAuthnResponseMsg(base64.b64encode(response.encode()).decode())
    login.acceptSso()
    if login.assertion.validateConditions(OWN) != lasso.SAML2_ASSERTION_VALID:
        sys.exit("its conditions do not hold")
    print(login.nameIdentifier.format, login.nameIdentifier.content)


def verify(path: str) -> None:
    issuer = provider().getProvider(IDP)
    status = issuer.verifySignature(Path(path).read_text(), "ID", lasso.MESSAGE_FORMAT_XML)
    lasso.Error.raise_on_rc(status)


def sign(path: str) -> None:
    """Lasso has no class for our condition, so it gets that as opaque XML."""
    text = Path(path).read_text()
    condition = re.findall(r"(?s)<saml:Condition .*</saml:Condition>", text)[0]
    assertion = lasso.Node.newFromDump(text.replace(condition, ""))
    namespace = f' xmlns:saml="{lasso.SAML2_ASSERTION_HREF}" '
    assertion.conditions.condition = (
        lasso.MiscTextNode.newWithXmlNode(condition.replace(" ", namespace, 1)),
    )
    provider().saml2AssertionSetupSignature(assertion)
    print(assertion.exportToXml())


{"request": request, "accept": accept, "verify": verify, "sign": sign}[sys.argv[1]](sys.argv[2])

// An XMPP client that prints each message that it gets.
import { client, xml } from "@xmpp/client";

const xmpp = client({ service: `xmpp://localhost:${process.argv[2]}`, domain: "localhost", username: "alice", password: "secret" });
xmpp.on("stanza", (stanza) => stanza.is("message") && console.log(`message: ${stanza.getChildText("body")}`));
await xmpp.start();
await xmpp.send(xml("presence"));
console.log("online");

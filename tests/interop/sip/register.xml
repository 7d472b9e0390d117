<?xml version="1.0" encoding="UTF-8"?>
<!-- Says that it has events, and stays while notifier.xml sends one. -->
<scenario name="register">
  <send><![CDATA[
    REGISTER sip:events@[remote_ip] SIP/2.0
    Via: SIP/2.0/TCP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:system@[local_ip]>;tag=1
    To: <sip:events@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Contact: <sip:system@[local_ip]:[local_port]>
    Allow-Events: crossward-event
    Expires: 600
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <pause milliseconds="3000"/>
</scenario>

<?xml version="1.0" encoding="UTF-8"?>
<!-- Takes the IdP's subscription, and sends an event in it. -->
<scenario name="notifier">
  <recv request="SUBSCRIBE"><action>
    <ereg regexp=".*" search_in="hdr" header="From:" assign_to="idp"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=1
    [last_Call-ID:]
    [last_CSeq:]
    [last_Expires:]
    Contact: <sip:system@[local_ip]:[local_port]>
    Content-Length: 0
  ]]></send>
  <send><![CDATA[
    NOTIFY sip:events@[remote_ip] SIP/2.0
    Via: SIP/2.0/TCP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:system@[local_ip]>;tag=1
    To: [$idp]
    Call-ID: [call_id]
    CSeq: 1 NOTIFY
    Contact: <sip:system@[local_ip]:[local_port]>
    Event: crossward-event
    Subscription-State: active;expires=600
    Content-Type: application/crossward-event+xml
    Content-Length: [len]

    <event xmlns="urn:crossward:event:1" id="[id]" time="[time]" to="general" patient="[patient]"
      type="accident" severity="minor" purpose="ETREAT" responder="ambulance"/>
  ]]></send>
  <recv response="200"/>
</scenario>

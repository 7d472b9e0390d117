<?xml version="1.0" encoding="UTF-8"?>
<!-- Hears one event, refreshes and unsubscribes, and then lets a second subscription expire. -->
<scenario name="subscriber">
  <send><![CDATA[
    REGISTER sip:events@[remote_ip] SIP/2.0
    Via: SIP/2.0/TCP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:system@[local_ip]>;tag=1
    To: <sip:events@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Contact: <sip:system@[local_ip]:[local_port]>
    Expires: 600
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <send><![CDATA[
    SUBSCRIBE sip:events@[remote_ip] SIP/2.0
    Via: SIP/2.0/TCP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:system@[local_ip]>;tag=1
    To: <sip:events@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 2 SUBSCRIBE
    Contact: <sip:system@[local_ip]:[local_port]>
    Event: crossward-event
    Expires: 300
    Content-Length: 0
  ]]></send>
  <recv response="200"><action>
    <ereg regexp=".*" search_in="hdr" header="To:" assign_to="to"/>
  </action></recv>
  <recv request="NOTIFY"><action>
    <ereg regexp="active;expires=300" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <recv request="NOTIFY"><action>
    <ereg regexp="type=.accident." search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <send><![CDATA[
    SUBSCRIBE sip:events@[remote_ip] SIP/2.0
    Via: SIP/2.0/TCP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:system@[local_ip]>;tag=1
    To: [$to]
    Call-ID: [call_id]
    CSeq: 3 SUBSCRIBE
    Contact: <sip:system@[local_ip]:[local_port]>
    Event: crossward-event
    Expires: 200
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <recv request="NOTIFY"><action>
    <ereg regexp="active;expires=200" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <send><![CDATA[
    SUBSCRIBE sip:events@[remote_ip] SIP/2.0
    Via: SIP/2.0/TCP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:system@[local_ip]>;tag=1
    To: [$to]
    Call-ID: [call_id]
    CSeq: 4 SUBSCRIBE
    Contact: <sip:system@[local_ip]:[local_port]>
    Event: crossward-event
    Expires: 0
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <recv request="NOTIFY"><action>
    <ereg regexp="terminated" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <send><![CDATA[
    SUBSCRIBE sip:events@[remote_ip] SIP/2.0
    Via: SIP/2.0/TCP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:system@[local_ip]>;tag=1
    To: [$to]
    Call-ID: [call_id]
    CSeq: 5 SUBSCRIBE
    Contact: <sip:system@[local_ip]:[local_port]>
    Event: crossward-event
    Expires: 60
    Content-Length: 0
  ]]></send>
  <recv response="481"/>
  <send><![CDATA[
    SUBSCRIBE sip:events@[remote_ip] SIP/2.0
    Via: SIP/2.0/TCP [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:system@[local_ip]>;tag=2
    To: <sip:events@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 6 SUBSCRIBE
    Contact: <sip:system@[local_ip]:[local_port]>
    Event: crossward-event
    Expires: 2
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <recv request="NOTIFY"><action>
    <ereg regexp="active;expires=2" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <recv request="NOTIFY"><action>
    <ereg regexp="terminated;reason=timeout" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
</scenario>

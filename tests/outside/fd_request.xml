<?xml version="1.0" encoding="UTF-8"?>
<!-- One FD request for sipp. The test writes body.bin, and fills in STATUS and WARNING. -->
<scenario name="FD request">
  <send retrans="500"><![CDATA[
MESSAGE sip:fd@a.example SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
From: <sip:alice@a.example>;tag=[pid]
To: <sip:fd@a.example>
Call-ID: [call_id]
CSeq: 1 MESSAGE
Max-Forwards: 70
P-Asserted-Identity: <sip:alice@a.example>
P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcdata.fd
Content-Type: multipart/mixed;boundary=b1
Content-Length: [len]

[file name="body.bin"]]]></send>
  <recv response="STATUS">
    <action><ereg regexp="WARNING" search_in="msg" check_it="true" assign_to="found"/></action>
  </recv>
  <Reference variables="found"/>
</scenario>

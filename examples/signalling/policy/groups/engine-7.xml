<?xml version="1.0" encoding="UTF-8"?>
<group xmlns="urn:oma:xml:poc:list-service" xmlns:cp="urn:ietf:params:xml:ns:common-policy"
       xmlns:oxe="urn:oma:xml:xdm:extensions" xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <list-service uri="sip:engine-7@a.example">
    <display-name>Engine 7</display-name>
    <list>
      <entry uri="sip:alice@a.example"/>
      <entry uri="sip:bob@a.example"/>
      <entry uri="sip:carol@a.example"/>
      <entry uri="sip:dave@a.example"/>
    </list>
    <cp:ruleset>
      <cp:rule id="members">
        <cp:conditions><is-list-member/></cp:conditions>
        <cp:actions><gi:mcdata-allow-transmit-data-in-this-group>true</gi:mcdata-allow-transmit-data-in-this-group></cp:actions>
      </cp:rule>
    </cp:ruleset>
    <oxe:supported-services><oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcdata.fd"/></oxe:supported-services>
    <gi:mcdata-allow-file-distribution>true</gi:mcdata-allow-file-distribution>
    <gi:mcdata-on-network-max-data-size-for-FD>50000000</gi:mcdata-on-network-max-data-size-for-FD>
    <gi:mcdata-on-network-max-data-size-auto-recv>100000</gi:mcdata-on-network-max-data-size-auto-recv>
    <gi:mcdata-protect-media>false</gi:mcdata-protect-media>
    <gi:mcdata-protect-transmission-control>false</gi:mcdata-protect-transmission-control>
  </list-service>
</group>

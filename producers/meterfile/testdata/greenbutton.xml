<?xml version="1.0" encoding="UTF-8"?>
<feed xmlns="http://www.w3.org/2005/Atom" xmlns:espi="http://naesb.org/espi">
  <entry>
    <link rel="self" href="RetailCustomer/42/UsagePoint/1"/>
    <link rel="related" href="RetailCustomer/42/UsagePoint/1/MeterReading"/>
    <content><espi:UsagePoint><espi:ServiceCategory><espi:kind>0</espi:kind></espi:ServiceCategory></espi:UsagePoint></content>
  </entry>
  <entry>
    <link rel="self" href="RetailCustomer/42/UsagePoint/2"/>
    <link rel="related" href="RetailCustomer/42/UsagePoint/2/MeterReading"/>
    <content><espi:UsagePoint><espi:ServiceCategory><espi:kind>1</espi:kind></espi:ServiceCategory></espi:UsagePoint></content>
  </entry>
  <entry>
    <link rel="up" href="RetailCustomer/42/UsagePoint/1/MeterReading/1/IntervalBlock"/>
    <content><espi:IntervalBlock>
      <espi:IntervalReading><espi:timePeriod><espi:duration>900</espi:duration><espi:start>1718712000</espi:start></espi:timePeriod><espi:value>274000</espi:value></espi:IntervalReading>
      <espi:IntervalReading><espi:ReadingQuality><espi:quality>8</espi:quality></espi:ReadingQuality><espi:timePeriod><espi:duration>900</espi:duration><espi:start>1718712900</espi:start></espi:timePeriod><espi:value>1500</espi:value></espi:IntervalReading>
    </espi:IntervalBlock></content>
  </entry>
  <entry>
    <link rel="self" href="RetailCustomer/42/UsagePoint/1/MeterReading/1"/>
    <link rel="up" href="RetailCustomer/42/UsagePoint/1/MeterReading"/>
    <link rel="related" href="RetailCustomer/42/UsagePoint/1/MeterReading/1/IntervalBlock"/>
    <link rel="related" href="ReadingType/1"/>
    <content><espi:MeterReading/></content>
  </entry>
  <entry>
    <link rel="self" href="ReadingType/1"/>
    <content><espi:ReadingType><espi:accumulationBehaviour>4</espi:accumulationBehaviour><espi:flowDirection>1</espi:flowDirection><espi:powerOfTenMultiplier>-3</espi:powerOfTenMultiplier><espi:uom>72</espi:uom></espi:ReadingType></content>
  </entry>
  <entry>
    <link rel="up" href="RetailCustomer/42/UsagePoint/1/MeterReading/2/IntervalBlock"/>
    <content><espi:IntervalBlock>
      <espi:IntervalReading><espi:timePeriod><espi:duration>900</espi:duration><espi:start>1718712000</espi:start></espi:timePeriod><espi:value>3</espi:value></espi:IntervalReading>
    </espi:IntervalBlock></content>
  </entry>
  <entry>
    <link rel="self" href="RetailCustomer/42/UsagePoint/1/MeterReading/2"/>
    <link rel="up" href="RetailCustomer/42/UsagePoint/1/MeterReading"/>
    <link rel="related" href="RetailCustomer/42/UsagePoint/1/MeterReading/2/IntervalBlock"/>
    <link rel="related" href="ReadingType/2"/>
    <content><espi:MeterReading/></content>
  </entry>
  <entry>
    <link rel="self" href="ReadingType/2"/>
    <content><espi:ReadingType><espi:accumulationBehaviour>4</espi:accumulationBehaviour><espi:flowDirection>19</espi:flowDirection><espi:powerOfTenMultiplier>3</espi:powerOfTenMultiplier><espi:uom>72</espi:uom></espi:ReadingType></content>
  </entry>
  <entry>
    <link rel="up" href="RetailCustomer/42/UsagePoint/2/MeterReading/3/IntervalBlock"/>
    <content><espi:IntervalBlock>
      <espi:IntervalReading><espi:timePeriod><espi:duration>900</espi:duration><espi:start>1718712000</espi:start></espi:timePeriod><espi:value>9</espi:value></espi:IntervalReading>
    </espi:IntervalBlock></content>
  </entry>
  <entry>
    <link rel="self" href="RetailCustomer/42/UsagePoint/2/MeterReading/3"/>
    <link rel="up" href="RetailCustomer/42/UsagePoint/2/MeterReading"/>
    <link rel="related" href="RetailCustomer/42/UsagePoint/2/MeterReading/3/IntervalBlock"/>
    <link rel="related" href="ReadingType/3"/>
    <content><espi:MeterReading/></content>
  </entry>
  <entry>
    <link rel="self" href="ReadingType/3"/>
    <content><espi:ReadingType><espi:accumulationBehaviour>4</espi:accumulationBehaviour><espi:flowDirection>1</espi:flowDirection><espi:powerOfTenMultiplier>0</espi:powerOfTenMultiplier><espi:uom>169</espi:uom></espi:ReadingType></content>
  </entry>
</feed>

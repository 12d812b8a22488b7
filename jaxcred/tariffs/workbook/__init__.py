"""The workbook that a tariff writes."""

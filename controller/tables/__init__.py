"""Any CSV, JSON or workbook as typed columns. Every table that truesoc reads comes through here."""

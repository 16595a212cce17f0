"""The files that a run or a batch hands over besides its report: a brief in Word, and a workbook of its tables."""

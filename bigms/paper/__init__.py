"""The tables of Horowitz and Lee (2026), beside what bigms gives."""

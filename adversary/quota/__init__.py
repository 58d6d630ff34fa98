"""The attack on quotas, which tries to strand allowances where no request comes."""

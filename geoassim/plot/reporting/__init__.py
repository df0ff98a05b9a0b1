"""The HTML report: its verdict, its pictures and its markup."""

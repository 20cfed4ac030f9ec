"""The paper's table, and the same policies from a January start: python -m tests.bench.paper_table"""

from tests.bench.study import keur, paper, percent, run_all, table

POLICIES = ("none", "fixed", "adaptive", "aware")
STARTS = ("2024-06-01", "2024-01-01")

if __name__ == "__main__":
    runs = run_all(
        {(start, policy): paper(start, margin__policy=policy) for start in STARTS for policy in POLICIES}
    )
    for start in STARTS:
        columns = [runs[start, policy] for policy in POLICIES]
        lines = {
            "Net, kEUR": [keur(run.net_revenue_eur) for run in columns],
            "Share of `none`": [f"{run.net_revenue_eur / columns[0].net_revenue_eur:.3f}" for run in columns],
            "FCR, kEUR": [keur(run.fcr_revenue_eur) for run in columns],
            "Day-ahead, kEUR": [keur(run.day_ahead_revenue_eur) for run in columns],
            "Imbalance, kEUR": [keur(run.imbalance_eur) for run in columns],
            "Wear, kEUR": [keur(run.degradation_eur) for run in columns],
            "Short hours": [percent(run.shortfall_share) for run in columns],
            "Shortfall, MWh": [f"{run.shortfall_mwh:.1f}" for run in columns],
            "Mean margin": [f"{run.mean_margin:.3f}" for run in columns],
            "Largest margin": [f"{run.max_margin:.3f}" for run in columns],
        }
        table([f"From {start}", *POLICIES], [[name, *cells] for name, cells in lines.items()])

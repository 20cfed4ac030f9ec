"""The look and the charts that the report, the sweep and the status page share.

A page is NAME.html and NAME.js, on top of style.css, charts.js and plotly's script.
"""

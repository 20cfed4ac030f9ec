-- A small store of format 1. Never change it: add a file for each later format.
PRAGMA application_id = 1951616835;
PRAGMA user_version = 1;
CREATE TABLE state (name TEXT PRIMARY KEY, json TEXT NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE bids (
    id TEXT NOT NULL UNIQUE, batch TEXT NOT NULL, end_s INTEGER NOT NULL,
    shadow INTEGER NOT NULL, filed INTEGER NOT NULL, json TEXT NOT NULL, crc INTEGER NOT NULL
);
CREATE TABLE history (at_s REAL NOT NULL UNIQUE, json TEXT NOT NULL);
CREATE TABLE recalibrations (at_s REAL NOT NULL UNIQUE, json TEXT NOT NULL);
INSERT INTO state VALUES ('memory', '{"first_start_s":1717207200.0,"adaptive":{"margin":0.07,"step_start_s":null,"in_knee":false},"estimator":{"last_recalibration":{"at_s":1717203600.0,"side":1,"complete":true,"error":0.03,"centre":0.0,"margin":0.05,"covered":true},"covered":1,"exceeded":0},"auctions_done":["fcr-2024-06-01","day_ahead-2024-06-01"],"revenue":{"fcr_eur":1234.5},"compliance":{"committed_seconds":60.0,"worst_case":{"seconds":1.0,"energy_mwh":0.001}},"paused":false,"outages":[{"start_s":1000000000.0,"end_s":1100000000.0}]}', 666252662);
INSERT INTO bids VALUES ('fcr-20240601T0200Z', 'fcr-2024-06-01', 1717221600, 0, 1, '{"product":"fcr","start_s":1717207200,"end_s":1717221600,"power_mw":4,"limit_price":0,"gate_s":1717120800,"results_s":1717127200,"awarded_mw":4,"price":null}', 2429661848);
INSERT INTO bids VALUES ('day_ahead-20240601T0200Z', 'day_ahead-2024-06-01', 1717208100, 0, 1, '{"product":"day_ahead","start_s":1717207200,"end_s":1717208100,"power_mw":2,"limit_price":0,"gate_s":1717120800,"results_s":1717127200,"awarded_mw":2,"price":null}', 4083617223);
INSERT INTO history VALUES (1717206900, '{"at_s":1717206900,"reported_soc":0.5,"centre":0.0,"margin":0.07,"window_low":0.0,"window_high":1.0,"power_mw":0.0,"fcr_mw":0.0,"day_ahead_mw":0.0,"intraday_mw":0.0,"price_eur_mwh":80.0,"fcr_price_eur_mw_h":null}');
INSERT INTO recalibrations VALUES (1717203600.0, '{"at_s":1717203600.0,"side":1,"complete":true,"error":0.03,"centre":0.0,"margin":0.05,"covered":true}');

-- A coordinator's state folder in format 1. Users have folders like it: never change this file.
PRAGMA application_id = 1415004977;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE counters (
    generation INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    retired INTEGER NOT NULL,
    lost_excess INTEGER NOT NULL,
    lost_sites INTEGER NOT NULL,
    checksum INTEGER NOT NULL
);
INSERT INTO "counters" VALUES(10,'events',1200,34,1,349943222);
INSERT INTO "counters" VALUES(11,'größe',4611686018427387904,0,0,2277508731);
CREATE TABLE deletions (
    name TEXT NOT NULL UNIQUE,
    generation INTEGER NOT NULL,
    checksum INTEGER NOT NULL
);
INSERT INTO "deletions" VALUES('gone',12,1384147589);
CREATE TABLE evictions (state TEXT PRIMARY KEY);
CREATE TABLE sites (
    incarnation TEXT NOT NULL UNIQUE,
    name TEXT NOT NULL,
    state TEXT NOT NULL,
    checksum INTEGER NOT NULL
);
INSERT INTO "sites" VALUES('aa','web-1','active',3761021802);
INSERT INTO "sites" VALUES('bb','web-2','departed',3627375861);
INSERT INTO "sites" VALUES('cc','web-3','lost',3433264911);
CREATE TABLE totals (
    incarnation TEXT NOT NULL,
    generation INTEGER NOT NULL,
    known INTEGER NOT NULL,
    estimate INTEGER NOT NULL,
    checksum INTEGER NOT NULL,
    PRIMARY KEY (incarnation, generation)
) WITHOUT ROWID;
INSERT INTO "totals" VALUES('aa',10,50,50,794788529);
INSERT INTO "totals" VALUES('bb',10,1000,1000,2450835723);
INSERT INTO "totals" VALUES('bb',11,4611686018427387904,4611686018427387904,1297053376);
INSERT INTO "totals" VALUES('cc',10,200,234,933526877);
CREATE INDEX sites_by_state ON sites (state);
CREATE INDEX totals_by_counter ON totals (generation);
COMMIT;

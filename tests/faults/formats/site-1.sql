-- A site's state folder in format 1. Users have folders like it: never change this file.
PRAGMA application_id = 1415009073;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE incarnations (
    incarnation TEXT PRIMARY KEY,
    previous_run TEXT NOT NULL,
    checksum INTEGER NOT NULL
);
INSERT INTO "incarnations" VALUES('aa','77',3829324821);
INSERT INTO "incarnations" VALUES('cc','18446744073709551615',1848567271);
CREATE TABLE positions (
    key BLOB PRIMARY KEY,
    position BLOB NOT NULL,
    checksum INTEGER NOT NULL
) WITHOUT ROWID
    ;
INSERT INTO "positions" VALUES(X'636166E92E6C6F67',X'6120626F6F6B6D61726B',1589120287);
CREATE TABLE totals (
    incarnation TEXT NOT NULL,
    counter TEXT NOT NULL,
    generation INTEGER NOT NULL,
    total INTEGER NOT NULL,
    checksum INTEGER NOT NULL,
    PRIMARY KEY (incarnation, counter)
) WITHOUT ROWID;
INSERT INTO "totals" VALUES('aa','events',10,55,3152777550);
INSERT INTO "totals" VALUES('aa','gone',12,9,867692846);
INSERT INTO "totals" VALUES('aa','new',0,3,2572206905);
INSERT INTO "totals" VALUES('cc','events',10,207,2381590275);
COMMIT;

-- A script that has been released never changes: a change is one more.

CREATE TABLE tallywire.coordinators (
    id text PRIMARY KEY,
    address text NOT NULL,
    expires timestamptz NOT NULL
);

CREATE TABLE tallywire.leases (
    shard int PRIMARY KEY,
    owner text,
    epoch bigint NOT NULL DEFAULT 0,
    expires timestamptz NOT NULL DEFAULT '-infinity',
    -- So that a new epoch changes a key. That waits for the lock that a save holds on the row, and a
    -- renewal does not.
    UNIQUE (shard, epoch)
);

CREATE TABLE tallywire.states (
    shard int PRIMARY KEY,
    -- Those of the last save, so that an earlier one that arrives late changes nothing.
    epoch bigint NOT NULL DEFAULT 0,
    saves bigint NOT NULL DEFAULT 0,
    history text NOT NULL DEFAULT 'new',
    lost_sites bigint NOT NULL DEFAULT 0,
    has_evicted boolean NOT NULL DEFAULT false
);

-- Orders deletions and sites by when they were last saved.
CREATE SEQUENCE tallywire.ages;

CREATE TABLE tallywire.counters (
    shard int,
    generation bigint,
    name text COLLATE "C" NOT NULL,
    retired bigint NOT NULL,
    lost_excess bigint NOT NULL,
    lost_sites bigint NOT NULL,
    written_off boolean NOT NULL,
    PRIMARY KEY (shard, generation)
);
CREATE INDEX ON tallywire.counters (shard, name);

CREATE TABLE tallywire.deletions (
    shard int,
    name text COLLATE "C",
    generation bigint NOT NULL,
    age bigint NOT NULL,
    PRIMARY KEY (shard, name)
);
CREATE INDEX ON tallywire.deletions (shard, age);

CREATE TABLE tallywire.sites (
    shard int,
    incarnation text COLLATE "C",
    name text NOT NULL,
    state text NOT NULL,
    has_series boolean NOT NULL,
    age bigint NOT NULL,
    PRIMARY KEY (shard, incarnation)
);
CREATE INDEX ON tallywire.sites (shard, state, age);

CREATE TABLE tallywire.totals (
    shard int,
    incarnation text COLLATE "C",
    generation bigint,
    known bigint NOT NULL,
    estimate bigint NOT NULL,
    PRIMARY KEY (shard, incarnation, generation)
) WITH (fillfactor = 70);
CREATE INDEX ON tallywire.totals (shard, generation);

CREATE TABLE tallywire.losses (
    shard int,
    incarnation text COLLATE "C",
    generation bigint,
    PRIMARY KEY (shard, incarnation, generation)
);

CREATE TABLE tallywire.entries (
    shard int,
    kind text COLLATE "C",
    key text COLLATE "C",
    value json NOT NULL,
    PRIMARY KEY (shard, kind, key)
) WITH (fillfactor = 70);

CREATE TABLE tallywire.windows (
    shard int,
    family text COLLATE "C",
    start bigint,
    state text NOT NULL,
    PRIMARY KEY (shard, family, start)
);

CREATE TABLE tallywire.window_totals (
    shard int,
    family text COLLATE "C",
    start bigint,
    labels text COLLATE "C",
    part text COLLATE "C",
    total bigint NOT NULL,
    PRIMARY KEY (shard, family, start, labels, part)
) WITH (fillfactor = 70);

-- Every write is one call, so a coordinator that freezes leaves no transaction open.

CREATE FUNCTION tallywire.beat(me text, my_address text, seconds float8, beat jsonb) RETURNS json
LANGUAGE plpgsql AS $$
DECLARE
    until timestamptz := clock_timestamp() + make_interval(secs => seconds);
BEGIN
    IF jsonb_typeof(beat -> 'renews') = 'object' THEN
        UPDATE tallywire.leases SET owner = NULL
            WHERE owner = me AND epoch = (beat -> 'releases' ->> shard::text)::bigint;
        UPDATE tallywire.leases SET expires = greatest(expires, until)
            WHERE owner = me AND epoch = (beat -> 'renews' ->> shard::text)::bigint;
        -- A row that is locked has a save in progress, and is tried again at the next beat.
        UPDATE tallywire.leases SET owner = me, epoch = epoch + 1, expires = until
            WHERE shard IN (
                SELECT shard FROM tallywire.leases
                WHERE epoch = (beat -> 'takes' ->> shard::text)::bigint
                    AND (owner IS NULL OR owner = me OR expires < clock_timestamp())
                FOR UPDATE SKIP LOCKED
            );
        DELETE FROM tallywire.coordinators WHERE id IN (
            SELECT id FROM tallywire.coordinators
            WHERE expires < clock_timestamp() AND id != me FOR UPDATE SKIP LOCKED
        );
        IF (beat ->> 'leaves')::boolean THEN
            DELETE FROM tallywire.coordinators WHERE id = me;
        ELSE
            INSERT INTO tallywire.coordinators AS c VALUES (me, my_address, until)
                ON CONFLICT (id) DO UPDATE SET expires = greatest(c.expires, until);
        END IF;
    END IF;
    RETURN json_build_array(
        (SELECT json_object_agg(id, address) FROM tallywire.coordinators
            WHERE expires > clock_timestamp()),
        (SELECT json_agg(
            json_build_array(CASE WHEN expires > clock_timestamp() THEN owner END, epoch)
            ORDER BY shard
        ) FROM tallywire.leases)
    );
END
$$;

-- Returns the number of sites that have losses, or NULL if the shard is another's.
CREATE FUNCTION tallywire.save(s int, my_epoch bigint, number bigint, c jsonb) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    last tallywire.states;
    item jsonb;
    kind_of_site text;
    recount boolean := false;
BEGIN
    PERFORM FROM tallywire.leases
        WHERE shard = s AND epoch = my_epoch AND owner IS NOT NULL FOR KEY SHARE;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    SELECT * INTO last FROM tallywire.states WHERE shard = s FOR UPDATE;
    IF (last.epoch, last.saves) >= (my_epoch, number) THEN
        RETURN last.lost_sites;
    END IF;

    IF c ? 'removed' THEN
        DELETE FROM tallywire.counters WHERE shard = s
            AND generation = ANY (ARRAY(SELECT jsonb_array_elements(c -> 'removed')::bigint));
        DELETE FROM tallywire.totals WHERE shard = s
            AND generation = ANY (ARRAY(SELECT jsonb_array_elements(c -> 'removed')::bigint));
    END IF;
    IF c ? 'deletions' THEN
        INSERT INTO tallywire.deletions
            SELECT s, e ->> 0, (e -> 1)::bigint, nextval('tallywire.ages')
            FROM jsonb_array_elements(c -> 'deletions') e
            ON CONFLICT (shard, name)
            DO UPDATE SET generation = excluded.generation, age = excluded.age;
        DELETE FROM tallywire.deletions WHERE shard = s AND age <= (
            SELECT age FROM tallywire.deletions WHERE shard = s
            ORDER BY age DESC LIMIT 1 OFFSET (c -> 'most_deletions')::bigint
        );
    END IF;
    IF c ? 'write_offs' THEN
        DELETE FROM tallywire.losses WHERE shard = s
            AND generation IN (SELECT jsonb_array_elements(c -> 'write_offs')::bigint);
        recount := FOUND;
    END IF;
    FOR item IN SELECT jsonb_array_elements(c -> 'erased') LOOP
        DELETE FROM tallywire.window_totals WHERE shard = s AND family = item ->> 0
            AND labels LIKE ALL (ARRAY(SELECT jsonb_array_elements_text(item -> 1)));
    END LOOP;
    FOR item IN SELECT jsonb_array_elements(c -> 'windows') LOOP
        IF item ->> 2 = 'dropped' THEN
            DELETE FROM tallywire.windows
                WHERE shard = s AND family = item ->> 0 AND start = (item -> 1)::bigint;
            DELETE FROM tallywire.window_totals
                WHERE shard = s AND family = item ->> 0 AND start = (item -> 1)::bigint;
        ELSE
            INSERT INTO tallywire.windows VALUES (s, item ->> 0, (item -> 1)::bigint, item ->> 2)
                ON CONFLICT (shard, family, start) DO UPDATE SET state = excluded.state;
        END IF;
    END LOOP;
    IF c ? 'window_totals' THEN
        INSERT INTO tallywire.window_totals AS t
            SELECT s, e ->> 0, (e -> 1)::bigint, e ->> 2, e ->> 3, max((e -> 4)::bigint)
            FROM jsonb_array_elements(c -> 'window_totals') e GROUP BY 2, 3, 4, 5
            ON CONFLICT (shard, family, start, labels, part)
            DO UPDATE SET total = excluded.total WHERE excluded.total > t.total;
    END IF;
    FOR item IN SELECT jsonb_array_elements(c -> 'removed_entries') LOOP
        DELETE FROM tallywire.entries WHERE shard = s AND kind = item ->> 0 AND key = item ->> 1;
    END LOOP;
    INSERT INTO tallywire.entries
        SELECT s, e ->> 0, e ->> 1, (e -> 2)::json FROM jsonb_array_elements(c -> 'entries') e
        ON CONFLICT (shard, kind, key) DO UPDATE SET value = excluded.value;
    IF c ? 'counters' THEN
        INSERT INTO tallywire.counters AS t
            SELECT s, (e -> 0)::bigint, e ->> 1, (e -> 2)::bigint, (e -> 3)::bigint,
                (e -> 4)::bigint, (e -> 5)::boolean
            FROM jsonb_array_elements(c -> 'counters') e
            ON CONFLICT (shard, generation) DO UPDATE SET retired = excluded.retired,
                lost_excess = excluded.lost_excess, lost_sites = excluded.lost_sites,
                written_off = excluded.written_off
            WHERE t IS DISTINCT FROM excluded;
    END IF;
    FOR item IN SELECT jsonb_array_elements(c -> 'sites') LOOP
        INSERT INTO tallywire.sites AS t VALUES (
            s, item ->> 0, item ->> 1, item ->> 2, (item -> 3)::boolean, nextval('tallywire.ages')
        ) ON CONFLICT (shard, incarnation) DO UPDATE
            SET name = excluded.name, state = excluded.state, has_series = excluded.has_series,
                age = excluded.age
            WHERE (t.state, t.has_series) != ('active', excluded.has_series)
                OR excluded.state != 'active';
        IF FOUND THEN
            DELETE FROM tallywire.losses WHERE shard = s AND incarnation = item ->> 0;
            recount := recount OR FOUND;
            INSERT INTO tallywire.losses
                SELECT s, item ->> 0, jsonb_array_elements(item -> 5)::bigint;
            recount := recount OR FOUND;
        END IF;
        -- No total is written for a counter that has been deleted.
        INSERT INTO tallywire.totals
            SELECT s, item ->> 0, (e -> 0)::bigint, (e -> 1)::bigint, (e -> 2)::bigint
            FROM jsonb_array_elements(item -> 4) e
            WHERE (SELECT true FROM tallywire.counters
                WHERE shard = s AND generation = (e -> 0)::bigint)
            ON CONFLICT (shard, incarnation, generation)
            DO UPDATE SET known = excluded.known, estimate = excluded.estimate;
    END LOOP;
    IF c ? 'most_retired' THEN
        FOREACH kind_of_site IN ARRAY ARRAY['departed', 'lost'] LOOP
            WITH oldest AS (
                DELETE FROM tallywire.sites WHERE shard = s AND state = kind_of_site AND age <= (
                    SELECT age FROM tallywire.sites WHERE shard = s AND state = kind_of_site
                    ORDER BY age DESC LIMIT 1 OFFSET (c -> 'most_retired')::bigint
                ) RETURNING incarnation
            ), their_totals AS (
                DELETE FROM tallywire.totals
                WHERE shard = s AND incarnation IN (SELECT incarnation FROM oldest)
            ), their_losses AS (
                DELETE FROM tallywire.losses
                WHERE shard = s AND incarnation IN (SELECT incarnation FROM oldest)
            )
            SELECT last.has_evicted OR EXISTS (SELECT FROM oldest) INTO last.has_evicted;
        END LOOP;
        recount := true;
    END IF;

    IF recount THEN
        SELECT count(DISTINCT incarnation) INTO last.lost_sites
            FROM tallywire.losses WHERE shard = s;
    END IF;
    UPDATE tallywire.states
        SET epoch = my_epoch, saves = number, history = c ->> 'history',
            lost_sites = last.lost_sites, has_evicted = last.has_evicted
        WHERE shard = s;
    RETURN last.lost_sites;
END
$$;

-- By itself, a call commits only when the last five bytes of its request come. If its sender froze
-- or lost its network just before those, no timeout would end its locks. These commit at once.

CREATE PROCEDURE tallywire.commit_beat(
    me text, my_address text, seconds float8, beat jsonb, INOUT roll json DEFAULT NULL
) LANGUAGE plpgsql AS $$
BEGIN
    roll := tallywire.beat(me, my_address, seconds, beat);
    COMMIT;
END
$$;

CREATE PROCEDURE tallywire.commit_save(
    s int, my_epoch bigint, number bigint, c jsonb, INOUT lost_sites bigint DEFAULT NULL
) LANGUAGE plpgsql AS $$
BEGIN
    lost_sites := tallywire.save(s, my_epoch, number, c);
    COMMIT;
END
$$;

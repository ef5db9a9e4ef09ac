-- Sample each day once, and roll the days up into months without reading the visits again.
-- It writes daily_samples.parquet in the current folder.

CREATE TABLE visits AS
SELECT value AS id,
       to_timestamp_seconds(1767225600 + value * 25) AS at,
       visitor,
       ['Brazil', 'India', 'India', 'Kenya'][1 + visitor % 4] AS country,
       18 + visitor % 37 + 5 * (visitor % 4) AS age,
       '/page/' || (value * 7 % 23) AS page,
       CASE WHEN value % 100 = 0 THEN 500000 ELSE 200 + value % 3000 END AS bytes,
       value % 97 = 0 AS failed
FROM (SELECT value, CASE WHEN value % 2 = 0 THEN 0 ELSE value * 7919 % 30011 END AS visitor
      FROM range(200000));

COPY (SELECT at::DATE AS day,
             distinct_sample_state(visitor, 1000) AS visitors,
             weighted_sample_state(page, bytes, 100, id) AS pages
      FROM visits GROUP BY day)
TO 'daily_samples.parquet';

CREATE VIEW monthly AS
SELECT to_char(day, '%Y-%m') AS month, sample_merge(visitors) AS visitors, sample_merge(pages) AS pages
FROM 'daily_samples.parquet' GROUP BY month;

SELECT month,
       round(sample_estimate(visitors)) AS distinct_visitors,
       sample_values(visitors, 4) AS some_of_them,
       sample_estimate(pages) AS bytes_served,
       sample_values(pages, 3) AS pages_by_bytes
FROM monthly ORDER BY month;

-- The roll-up is the very sample that one query over all the rows gives.
SELECT month, sample_values(visitors) = sample AS is_the_same
FROM monthly
JOIN (SELECT to_char(at, '%Y-%m') AS month, distinct_sample(visitor, 1000) AS sample FROM visits GROUP BY month) direct
USING (month) ORDER BY month;

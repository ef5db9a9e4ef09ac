-- Whole rows from a Parquet file. It writes visits.parquet in the current folder.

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

COPY (SELECT * FROM visits ORDER BY id) TO 'visits.parquet' OPTIONS (max_row_group_size 20000);
CREATE EXTERNAL TABLE stored STORED AS PARQUET LOCATION 'visits.parquet';

-- Exactly three rows, and the same three at each run.
SELECT * FROM stored TABLESAMPLE (3 ROWS) REPEATABLE (7);

-- Each row with a chance of 1%.
SELECT count(*) * 100 AS about_200000, round(avg(age), 1) AS mean_age FROM stored TABLESAMPLE (1 PERCENT);

-- Large responses, with each one's chance of being drawn.
SELECT page, bytes, p FROM sample_rows('visits.parquet', 3, weight => bytes, probability_column => 'p');

-- Two failures from each country.
SELECT country, at, page FROM sample_rows((SELECT * FROM stored WHERE failed), 2, strata => country) ORDER BY country;

-- Every visit of two visitors.
SELECT visitor, at, page FROM sample_rows(stored, 2, unit => visitor) ORDER BY visitor, at;

-- EXPLAIN names the path: here only the pages that hold the drawn rows are read.
EXPLAIN SELECT page FROM stored TABLESAMPLE (3 ROWS);

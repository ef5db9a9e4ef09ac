-- A tour of the sampling functions: dfsample -q -f sql/tour.sql

-- Two months of visits to a web site. Visitor 0 is a crawler that makes half of them.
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

SELECT 'What does a visit look like?' AS question, at, visitor, country, page, bytes
FROM visits TABLESAMPLE (3 ROWS);

SELECT 'Who makes a typical visit?' AS question, uniform_sample(visitor, 8) AS mostly_the_crawler
FROM visits;

SELECT 'Who is a typical visitor?' AS question, distinct_sample(visitor, 8) AS each_counts_once
FROM visits;

SELECT 'Which responses use the bandwidth?' AS question, weighted_sample(bytes, bytes, 8) AS sizes
FROM visits;

SELECT 'What was read in the last hour?' AS question, country,
       window_sample(page, at, INTERVAL '1 hour', 4) AS pages
FROM visits GROUP BY country ORDER BY country;

SELECT 'Who came in the last day?' AS question,
       distinct_window_sample(visitor, at, INTERVAL '1 day', 6) AS visitors
FROM visits;

SELECT 'In how many hours did anything fail?' AS question,
       approx_or_count(to_unixtime(at) / 3600, failed) AS hours
FROM visits;

SELECT 'Can a colleague draw the same sample?' AS question,
       uniform_sample(id, 5, row_id => id, seed => 7) AS always_these
FROM visits;

SELECT 'What would a bootstrap resample be?' AS question,
       uniform_sample_with_replacement(age, 8) AS ages
FROM visits WHERE id < 8;

SELECT 'One visit from each country?' AS question, country, visitor, page
FROM sample_rows(visits, 1, strata => country) ORDER BY country;

-- Estimates from one sample, for questions that were not known when it was drawn.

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

-- Bytes served to each country. A weighted sample holds the few large responses that decide the sum.
SELECT country, round(served['low']) AS low, truth, round(served['high']) AS high
FROM (SELECT country, estimate_sum(bytes, p) AS served
      FROM sample_rows(visits, 2000, weight => bytes, probability_column => 'p', seed => 1)
      GROUP BY country) AS estimated
JOIN (SELECT country, sum(bytes) AS truth FROM visits GROUP BY country) AS counted USING (country)
ORDER BY country;

-- Failed visits, from every row of a tenth of the visitors. Visitor 0 stands for all who are unknown.
SELECT estimate_count(p, visitor) AS failures,
       (SELECT count(*) FROM visits WHERE failed AND visitor > 0) AS truth
FROM sample_rows((SELECT * FROM visits WHERE visitor > 0), fraction => 0.1, unit => visitor,
                 probability_column => 'p')
WHERE failed;

-- The visitors' average age, where each visitor counts once.
SELECT estimate_avg(item['value']['age'], item['probability']) AS age,
       (SELECT avg(age) FROM (SELECT DISTINCT visitor, age FROM visits)) AS truth
FROM (SELECT unnest(sample_items(distinct_sample_state(struct(visitor AS id, age AS age), 2000))) AS item
      FROM visits);

-- How many of the first ten days' visitors came back in the next ten?
SELECT sample_overlap(distinct_sample_state(visitor, 2000) FILTER (WHERE at < '2026-01-11'),
                      distinct_sample_state(visitor, 2000) FILTER (WHERE at BETWEEN '2026-01-11' AND '2026-01-21')) AS overlap
FROM visits;
